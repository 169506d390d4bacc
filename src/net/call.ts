import type { Call } from '../core/service.js';
import { type FetchSection, NO_MESSAGES, type PollResult } from '../protocol/commands.js';
import { BrokerError } from '../protocol/errors.js';
import type { Request, ServerWire } from '../protocol/server-wire.js';
import { PendingCall } from './connection.js';
import type { ReplyWriter } from './reply-writer.js';

interface CallOwner {
  lendSocket(call: WireCall, result: unknown): number;
  finished(call: WireCall): void;
}

/** One of Iggy's requests. */
export class WireCall extends PendingCall implements Call<unknown> {
  readonly request: Request;
  error: BrokerError | undefined = undefined;
  #result: unknown;
  readonly #owner: CallOwner;

  constructor(owner: CallOwner, request: Request) {
    super();
    this.#owner = owner;
    this.request = request;
  }

  templateFor(result: unknown): number {
    return this.#owner.lendSocket(this, result);
  }

  succeed(result: unknown): void {
    this.#result = result;
    this.isDone = true;
    this.#owner.finished(this);
  }

  fail(error: unknown): void {
    this.error =
      error instanceof BrokerError ? error : new BrokerError('internal', String(error), { cause: error });
    this.isDone = true;
    this.#owner.finished(this);
  }

  writeReply(wire: ServerWire, writer: ReplyWriter): void {
    const { request } = this;
    const kind = request.command?.kind;
    if (this.error) {
      writer.add(wire.encodeError(request, this.error));
    } else if (kind === 'poll') {
      const result = this.#result as PollResult;
      writer.add(wire.encodePollReply(request, result), result.messages);
    } else if (kind === 'fetch') {
      const pieces = wire.encodeFetchReply(request, this.#result as FetchSection[]);
      for (const piece of pieces) writer.add(piece, piece === pieces.at(-1) ? this : undefined);
    } else {
      writer.add(wire.encodeReply(request, this.#result));
    }
  }

  /** Puts the last `unsentBytes` of a reply that a shard began with `head` in front of all others. */
  writeRest(head: Uint8Array, unsentBytes: number, writer: ReplyWriter): void {
    const isPoll = this.request.command?.kind === 'poll';
    const messages = isPoll ? (this.#result as PollResult).messages : NO_MESSAGES;
    const messageBytes = Math.min(unsentBytes, messages.endAt - messages.startAt);
    if (messageBytes > 0)
      writer.addFirst(messages.bytes.subarray(messages.endAt - messageBytes, messages.endAt), messages);
    if (unsentBytes > messageBytes) writer.addFirst(head.slice(messageBytes - unsentBytes));
  }

  release(): void {
    if (this.isWritten) return;
    const kind = this.error ? undefined : this.request.command?.kind;
    if (kind === 'poll') (this.#result as PollResult).messages.release();
    if (kind === 'fetch') for (const { messages } of this.#result as FetchSection[]) messages.release();
  }
}
