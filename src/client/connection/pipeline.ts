import { readU64 } from '../../base/integers.js';
import type { Dialect } from '../../protocol/dialects.js';
import { BrokerError } from '../../protocol/errors.js';
import { Code, FrameType, Header, Operation, ReplyHeader } from '../../protocol/frames.js';
import { abortedBy, ClientError, MAX_TIMER_MS, numberOption } from '../errors.js';
import type { Address } from './addresses.js';
import type { Call, CallOptions } from './call.js';
import { type Frame, Inbox } from './inbox.js';
import type { ConnectionSettings } from './options.js';
import { Outbox } from './outbox.js';
import { readEviction, readRefusal } from './replies.js';
import { authority, type Transport } from './transport.js';

const CANCEL: Call<void> = {
  operation: Operation.byCode,
  code: Code.cancel,
  repeatable: true,
  write() {},
  read() {},
};

interface Pending {
  readonly number: number;
  readonly call: Call<unknown>;
  readonly resolve: (value: never) => void;
  readonly reject: (error: unknown) => void;
  /** These timers are all that keeps the process alive: an idle connection lets it exit. */
  readonly timer: NodeJS.Timeout;
  unlisten: (() => void) | undefined;
  /** Zero until it is sent. */
  frameBytes: number;
}

/** The calls in flight on one transport, matched to their replies by number. */
export class Pipeline {
  /** Resolves to why it ended. */
  readonly closed: Promise<ClientError>;
  /** How many times bytes have come from the broker. */
  readCount = 0;
  readonly #settings: ConnectionSettings;
  readonly #address: string;
  readonly #transport: Transport;
  readonly #inbox = new Inbox((frame) => this.#deliver(frame));
  readonly #outbox: Outbox;
  readonly #pending = new Map<number, Pending>();
  /** Those not yet encoded, oldest first. They hold only what their callers hold. */
  readonly #unsent = new Set<Pending>();
  #announceClosed: (reason: ClientError) => void = () => {};
  #nextNumber = 0;
  #opened = false;
  #reason: ClientError | undefined;

  constructor(settings: ConnectionSettings, { host, port }: Address) {
    this.#address = authority(host, port);
    this.#settings = settings;
    this.closed = new Promise((resolve) => {
      this.#announceClosed = resolve;
    });
    const inbox = this.#inbox;
    this.#transport = settings.openTransport(host, port, {
      space: () => inbox.space(),
      received: (byteCount) => {
        this.readCount += 1;
        try {
          inbox.received(byteCount);
        } catch (error) {
          this.close(unreadable(error));
        }
      },
      opened: () => {
        this.#opened = true;
        this.#sendUnsent();
      },
      closed: (error) => this.close(this.#lost(error)),
    });
    this.#outbox = new Outbox(this.#transport, () => this.#sendUnsent());
  }

  get isClosed(): boolean {
    return this.#reason !== undefined;
  }

  /** Undefined unless somebody waits, and nothing that the broker was asked excuses its silence. */
  get largestAwaitedBytes(): number | undefined {
    let largest: number | undefined;
    for (const { call, frameBytes } of this.#pending.values()) {
      if (call.mayBlock) return undefined;
      if (!call.isIdle) largest = Math.max(largest ?? 0, frameBytes);
    }
    return largest;
  }

  set dialect(dialect: Dialect) {
    this.#inbox.dialect = dialect;
  }

  set session(session: number) {
    this.#outbox.session = session;
  }

  run<T>(call: Call<T>, options?: CallOptions): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      const signal = options?.signal;
      if (this.#reason) throw this.#reason;
      if (signal?.aborted) throw abortedBy(signal);
      const limitMs =
        numberOption('timeoutMs', options?.timeoutMs, this.#settings.timeoutMs) + (call.waitMs ?? 0);
      const timer = setTimeout(() => this.#timeOut(pending, limitMs), Math.min(limitMs, MAX_TIMER_MS));
      if (call.isIdle) timer.unref();
      const pending: Pending = {
        number: this.#nextNumber++,
        call,
        resolve,
        reject,
        timer,
        unlisten: undefined,
        frameBytes: 0,
      };
      this.#pending.set(pending.number, pending);
      if (signal || call.stopWaiting) this.#listen(pending, signal);
      if (this.#unsent.size === 0 && this.#hasRoom()) this.#send(pending);
      else this.#unsent.add(pending);
    });
  }

  close(reason: ClientError): void {
    if (this.#reason) return;
    this.#reason = reason;
    this.#transport.close();
    const { code, message, cause } = reason;
    for (const pending of this.#pending.values()) {
      const outcomeUnknown = !this.#unsent.has(pending);
      this.#forget(pending);
      // An eviction in answer to a login is that login's refusal.
      const refused = pending.call.operation === Operation.register && cause instanceof BrokerError;
      pending.reject(refused ? cause : new ClientError(code, message, { cause, outcomeUnknown }));
    }
    this.#announceClosed(reason);
  }

  #hasRoom(): boolean {
    return this.#opened && this.#outbox.queuedBytes < this.#settings.maxQueuedBytes;
  }

  #sendUnsent(): void {
    for (const pending of this.#unsent) {
      if (!this.#hasRoom()) return;
      this.#unsent.delete(pending);
      this.#send(pending);
    }
  }

  #send(pending: Pending): void {
    try {
      pending.frameBytes = this.#outbox.add(pending.call, pending.number);
      if (pending.call.stopWaiting?.aborted) this.#cancel(pending);
    } catch (error) {
      this.#forget(pending);
      pending.reject(error);
    }
  }

  #listen(pending: Pending, signal: AbortSignal | undefined): void {
    const stopWaiting = pending.call.stopWaiting;
    const abort = () => this.#abandon(pending, abortedBy(signal as AbortSignal, !this.#unsent.has(pending)));
    const cancel = () => this.#cancel(pending);
    signal?.addEventListener('abort', abort);
    stopWaiting?.addEventListener('abort', cancel);
    pending.unlisten = () => {
      signal?.removeEventListener('abort', abort);
      stopWaiting?.removeEventListener('abort', cancel);
    };
  }

  #cancel(pending: Pending): void {
    const { waitMs, isHeld } = pending.call;
    if ((waitMs || isHeld) && !this.#unsent.has(pending)) this.#outbox.add(CANCEL, pending.number);
  }

  #timeOut(pending: Pending, limitMs: number): void {
    const isSent = !this.#unsent.has(pending);
    const awaited = (isSent && pending.call.awaited) || this.#address;
    const message = `${awaited} did not answer within ${Math.round(limitMs)} ms.`;
    this.#abandon(pending, new ClientError('timeout', message, { outcomeUnknown: isSent }));
  }

  #abandon(pending: Pending, error: ClientError): void {
    this.#cancel(pending);
    this.#forget(pending);
    pending.reject(error);
  }

  #forget(pending: Pending): void {
    clearTimeout(pending.timer);
    pending.unlisten?.();
    this.#pending.delete(pending.number);
    this.#unsent.delete(pending);
  }

  #deliver(frame: Frame): void {
    const reader = frame.reader;
    const headerAt = reader.skip(Header.sizeBytes);
    if (reader.view.getUint8(headerAt + Header.typeAt) === FrameType.eviction) {
      this.#evicted(readEviction(reader, headerAt));
      return;
    }
    const pending = this.#pending.get(readU64(reader.view, headerAt + ReplyHeader.numberAt));
    if (pending === undefined) return;
    // If reading throws, the call is still pending, and fails with the connection.
    const refusal = readRefusal(reader, headerAt);
    if (refusal) pending.reject(refusal);
    else pending.resolve(pending.call.read(frame) as never);
    this.#forget(pending);
  }

  #evicted(error: BrokerError): void {
    if (error.code === 'tooBigMessagePayload' && this.#pending.size > 0) {
      // The broker names no request, but the largest is surely over its limit, and must not be sent again.
      const largest = [...this.#pending.values()].reduce((a, b) => (b.frameBytes > a.frameBytes ? b : a));
      this.#forget(largest);
      largest.reject(error);
    }
    this.close(this.#lost(error));
  }

  #lost(cause: NodeJS.ErrnoException | undefined): ClientError {
    const why =
      cause instanceof BrokerError
        ? cause.message
        : `${cause?.code ?? cause?.message.replace(/\.$/, '') ?? 'closed by the broker'}.`;
    return this.#opened
      ? new ClientError('connectionLost', `The connection to ${this.#address} was lost: ${why}`, { cause })
      : new ClientError('connectionFailed', `Cannot connect to ${this.#address}: ${why}`, { cause });
  }
}

function unreadable(error: unknown): ClientError {
  if (error instanceof ClientError) return error;
  return new ClientError('invalidReply', `A reply cannot be read: ${(error as Error).message}`, {
    cause: error,
  });
}
