import type { Call } from '../core/service.js';
import { type FetchSection, NO_MESSAGES, type PollResult } from '../protocol/commands.js';
import { BrokerError } from '../protocol/errors.js';
import type { Request, ServerWire } from '../protocol/server-wire.js';
import type { ReplyWriter } from './reply-writer.js';

interface CallOwner {
  lendSocket(call: WireCall, result: unknown): number;
  finished(call: WireCall): void;
}

/** One request, from its frame to its reply. */
export class WireCall implements Call<unknown> {
  cancel: (() => void) | undefined = undefined;
  readonly request: Request;
  /** A send's frame, which stays in the arena until the outcome. */
  frameAt = 0;
  frameBytes = 0;
  /** Its share of what one connection may have under way. */
  weight = 0;
  /** Not zero if the socket was lent for its reply. */
  template = 0;
  /** Whether a shard wrote its reply, or the start of it. */
  isWritten = false;
  isDone = false;
  error: BrokerError | undefined = undefined;
  #result: unknown;
  readonly #owner: CallOwner;

  constructor(owner: CallOwner, request: Request) {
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

  /** Gives back the messages that its result borrows. */
  release(): void {
    if (this.isWritten) return;
    const kind = this.error ? undefined : this.request.command?.kind;
    if (kind === 'poll') (this.#result as PollResult).messages.release();
    if (kind === 'fetch') for (const { messages } of this.#result as FetchSection[]) messages.release();
  }
}
