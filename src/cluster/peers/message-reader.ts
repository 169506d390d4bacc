import { copyShared } from '../../base/shared-memory.js';
import type { FrameStream } from '../../shards/replication.js';

/** Little-endian. A message is this, a head and a body. One with no head is a heartbeat. */
export const MessagePrefix = {
  headBytesAt: 0, // u32
  bodyBytesAt: 4, // u32
  sizeBytes: 8,
} as const;

/** A shorter remainder is read to the landing, where the next messages can come with it. */
const READ_DIRECTLY_FROM_BYTES = 8 * 1024;
export const NO_BYTES: Buffer = Buffer.alloc(0);

export interface MessageSink<Head> {
  /** Of a head, and of a body. */
  readonly maxBytes: number;
  /** False stops the reader until `retry`, before it looks at bytes that may not be messages at all. */
  wantsMore?(): boolean;
  /** The bytes last only until it returns. */
  decode(head: Buffer): Head;
  /** Where the body goes. Undefined stops the reader until `retry`, and the socket must be paused meanwhile. */
  place(head: Head, bodyBytes: number): Buffer | undefined;
  message(head: Head, body: Buffer): void;
  /** The stream has ended in the middle of this body. */
  abandon?(body: Buffer): void;
}

/** Cuts a stream into messages, and puts each body where its sink wants it. */
export class MessageReader<Head> implements FrameStream {
  readonly #sink: MessageSink<Head>;
  /** Read but not used: less than a prefix and its head, or while the sink has no room, whatever came. */
  #kept: Buffer[] = [];
  #keptBytes = 0;
  /** How many bytes must be there before another look is worthwhile. */
  #neededBytes = 0;
  #head: Head | undefined;
  #body: Buffer | undefined;
  #filledBytes = 0;

  constructor(sink: MessageSink<Head>) {
    this.#sink = sink;
  }

  get isStopped(): boolean {
    return this.#neededBytes === Infinity;
  }

  receive({ buffer, byteOffset, length }: Uint8Array): void {
    const bytes = Buffer.from(buffer, byteOffset, length);
    if (this.#keptBytes === 0) {
      this.#keep(Buffer.from(bytes.subarray(this.#cut(bytes))));
      return;
    }
    this.#keep(Buffer.from(bytes));
    if (this.#keptBytes >= this.#neededBytes) this.retry();
  }

  retry(): void {
    const bytes = this.takeUnused();
    this.#keep(bytes.subarray(this.#cut(bytes)));
  }

  takeUnused(): Buffer {
    const kept = this.#kept;
    this.#kept = [];
    this.#keptBytes = 0;
    return kept.length === 1 ? (kept[0] as Buffer) : Buffer.concat(kept);
  }

  target(): Uint8Array | undefined {
    const body = this.#body;
    const isLong = body !== undefined && body.length - this.#filledBytes >= READ_DIRECTLY_FROM_BYTES;
    return isLong ? body.subarray(this.#filledBytes) : undefined;
  }

  filled(bytes: number): void {
    const body = this.#body as Buffer;
    this.#filledBytes += bytes;
    if (this.#filledBytes < body.length) return;
    this.#body = undefined;
    this.#sink.message(this.#head as Head, body);
  }

  close(): void {
    if (this.#body) this.#sink.abandon?.(this.#body);
    this.#body = undefined;
    this.takeUnused();
  }

  #keep(bytes: Buffer): void {
    if (bytes.length > 0) this.#kept.push(bytes);
    this.#keptBytes += bytes.length;
  }

  /** Returns where it stopped. */
  #cut(bytes: Buffer): number {
    this.#neededBytes = 0;
    let at = 0;
    while (at < bytes.length) {
      if (this.#body === undefined) {
        const usedBytes = this.#begin(bytes, at);
        if (usedBytes === 0) break;
        at += usedBytes;
      }
      if (this.#body === undefined) continue;
      const copiedBytes = Math.min(bytes.length - at, this.#body.length - this.#filledBytes);
      if (copiedBytes > 0) copyShared(this.#body, this.#filledBytes, bytes, at, copiedBytes);
      at += copiedBytes;
      this.filled(copiedBytes);
    }
    return at;
  }

  /** Returns the length of the prefix and the head, or zero if they must wait. */
  #begin(bytes: Buffer, at: number): number {
    const sink = this.#sink;
    if (sink.wantsMore?.() === false) this.#neededBytes = Infinity;
    if (this.isStopped || bytes.length - at < MessagePrefix.sizeBytes) return 0;
    const headBytes = bytes.readUInt32LE(at + MessagePrefix.headBytesAt);
    const bodyBytes = bytes.readUInt32LE(at + MessagePrefix.bodyBytesAt);
    if (Math.max(headBytes, bodyBytes) > sink.maxBytes)
      throw new Error(`a message of more than ${sink.maxBytes} bytes`);
    const usedBytes = MessagePrefix.sizeBytes + headBytes;
    if (headBytes === 0) return usedBytes;
    if (bytes.length - at < usedBytes) {
      this.#neededBytes = usedBytes;
      return 0;
    }
    this.#head = sink.decode(bytes.subarray(at + MessagePrefix.sizeBytes, at + usedBytes));
    this.#body = sink.place(this.#head, bodyBytes);
    this.#filledBytes = 0;
    if (this.#body === undefined) this.#neededBytes = Infinity;
    else if (this.#body.length !== bodyBytes) throw new Error('a body where none belongs');
    return this.#body === undefined ? 0 : usedBytes;
  }
}
