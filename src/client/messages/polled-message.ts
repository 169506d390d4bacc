import { BatchedFrame, FrameFlag, KeyedFrame } from '../../kernel/layouts.js';
import type { MessageCursor } from './cursor.js';
import { decodeTypedHeaders, type Headers, plainHeaders, type TypedHeader } from './headers.js';

const viewBetween = (bytes: Buffer, at: number, end: number) => bytes.subarray(at, end);

/** A view of one message in its reply. Nothing is decoded until it is asked for. */
export class PolledMessage {
  readonly partitionId: number;
  readonly offset: number;
  /** Microseconds since the Unix epoch, by the broker's clock. */
  readonly timestamp: number;
  /** The same, by the sender's clock. */
  readonly originTimestamp: number;
  readonly #bytes: Buffer;
  readonly #payloadAt: number;
  readonly #payloadEnd: number;
  readonly #headersEnd: number;

  /** @internal */
  constructor(partitionId: number, cursor: MessageCursor) {
    this.partitionId = partitionId;
    this.offset = cursor.offset;
    this.timestamp = cursor.timestamp;
    this.originTimestamp = cursor.originTimestamp;
    this.#bytes = cursor.bytes;
    this.#payloadAt = cursor.payloadAt;
    this.#payloadEnd = cursor.payloadEnd;
    this.#headersEnd = cursor.headersEnd;
  }

  get id(): bigint {
    const at = this.#frameAt + BatchedFrame.idAt;
    return this.#bytes.readBigUInt64LE(at) | (this.#bytes.readBigUInt64LE(at + 8) << 64n);
  }

  /** Undefined if it has none. Like the payload, it keeps the whole reply in memory. */
  get key(): Buffer | undefined {
    return this.readKey(viewBetween);
  }

  /** @internal */
  readKey<Result>(read: (bytes: Buffer, at: number, end: number) => Result): Result | undefined {
    const keyBytes = this.#bytes.readUInt32LE(this.#frameAt + KeyedFrame.keyBytesAt);
    return keyBytes === 0 ? undefined : read(this.#bytes, this.#headersEnd, this.#headersEnd + keyBytes);
  }

  /** It is a tombstone: its key was deleted, and it has no payload. */
  get deleted(): boolean {
    return ((this.#bytes[this.#frameAt + KeyedFrame.flagsAt] as number) & FrameFlag.tombstone) !== 0;
  }

  get #frameAt(): number {
    return this.#payloadAt - BatchedFrame.sizeBytes;
  }

  /** As it is stored. Holding on to it keeps the whole reply in memory. */
  get payload(): Buffer {
    return this.#bytes.subarray(this.#payloadAt, this.#payloadEnd);
  }

  get hasHeaders(): boolean {
    return this.#headersEnd > this.#payloadEnd;
  }

  /** As they are stored. */
  get headerBytes(): Buffer {
    return this.#bytes.subarray(this.#payloadEnd, this.#headersEnd);
  }

  get typedHeaders(): readonly TypedHeader[] {
    return this.hasHeaders ? decodeTypedHeaders(this.headerBytes) : [];
  }

  get headers(): Headers {
    return plainHeaders(this.typedHeaders);
  }
}
