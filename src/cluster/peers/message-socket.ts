import { Packr, RESERVE_START_SPACE } from 'msgpackr';
import { messageOf } from '../../base/errors.js';
import { BrokerError, type StatusName } from '../../protocol/errors.js';
import type { Greeted } from './handshake.js';
import { MessagePrefix, MessageReader, type MessageSink, NO_BYTES } from './message-reader.js';
import type { PeerSocket } from './peer-socket.js';

/** Above the largest `limits.max_frame_size`, since nodes may differ in theirs. */
export const MAX_MESSAGE_BYTES = 257 << 20;
/** How many times the socket is looked at within the failure timeout. A heartbeat goes at every other look. */
const LOOK_COUNT = 8;
const HEARTBEAT = Buffer.alloc(MessagePrefix.sizeBytes);

const packr = new Packr({ moreTypes: true, copyBuffers: true });

/** A message's prefix and head. */
export function encodeHead(head: readonly unknown[], bodyBytes = 0): Buffer {
  const bytes = packr.pack(head, RESERVE_START_SPACE | MessagePrefix.sizeBytes);
  if (bytes.length > MAX_MESSAGE_BYTES)
    throw new BrokerError('tooBigMessagePayload', 'That is too large to pass to another node.');
  bytes.writeUInt32LE(bytes.length - MessagePrefix.sizeBytes, MessagePrefix.headBytesAt);
  bytes.writeUInt32LE(bodyBytes, MessagePrefix.bodyBytesAt);
  return bytes;
}

/** An error as it crosses to another node. */
export function failureOf(error: unknown): [code: StatusName, message: string] {
  return [error instanceof BrokerError ? error.code : 'internal', messageOf(error)];
}

export interface MessageOwner<Head> extends Partial<Pick<MessageSink<Head>, 'place' | 'abandon'>> {
  message(head: Head, body: Buffer): void;
}

/** Messages whose heads are MessagePack arrays, on a connection that ends when the other node falls silent. */
export class MessageSocket<In, Out extends readonly unknown[]> {
  readonly socket: PeerSocket;
  readonly #reader: MessageReader<In>;
  readonly #greeted: Greeted;

  constructor(greeted: Greeted, owner: MessageOwner<In>) {
    const { socket } = greeted;
    this.socket = socket;
    this.#greeted = greeted;
    this.#reader = new MessageReader<In>({
      maxBytes: MAX_MESSAGE_BYTES,
      decode: (head) => packr.unpack(head),
      place: (head, bodyBytes) => {
        const body = owner.place ? owner.place(head, bodyBytes) : NO_BYTES;
        if (body === undefined) socket.pause();
        return body;
      },
      message: (head, body) => owner.message(head, body),
      abandon: (body) => owner.abandon?.(body),
    });
  }

  /**
   * Silence is counted in looks, not by the clock, so a pause of this process counts as one look.
   * `onLook` is told what share of the timeout a look stands for.
   */
  start(failureTimeoutMs: number, onLook?: (share: number) => void): void {
    const { socket } = this;
    let { receivedBytes, sentBytes } = socket;
    let silentCount = 0;
    const timer = setInterval(() => {
      silentCount = socket.isPaused || socket.receivedBytes > receivedBytes ? 0 : silentCount + 1;
      if (silentCount >= LOOK_COUNT) socket.destroy(`it has been silent for ${failureTimeoutMs} ms`);
      onLook?.(1 / LOOK_COUNT);
      const isQuiet = socket.sentBytes === sentBytes && socket.unsentBytes === 0;
      ({ receivedBytes, sentBytes } = socket);
      if (isQuiet) socket.send(HEARTBEAT);
    }, failureTimeoutMs / LOOK_COUNT).unref();
    void socket.whenClosed.then(() => clearInterval(timer));
    this.#greeted.readWith(this.#reader);
  }

  /** The body is borrowed until `done` is called. */
  send(head: Out, body?: Uint8Array, done?: () => void): void {
    this.socket.send(encodeHead(head, body?.length));
    if (body) this.socket.send(body, done);
  }

  /** Goes on after the owner had no place for a message. */
  retry(): void {
    this.socket.guarded(() => this.#reader.retry());
    if (!this.#reader.isStopped) this.socket.resume();
  }
}
