import type { EpochStart } from '../../protocol/epochs.js';
import { ClientError } from '../errors.js';
import type { Decoder } from '../messages/codecs.js';
import type { MessageCursor } from '../messages/cursor.js';
import { type Cipher, COMPRESSION_HEADER, expand } from '../messages/envelope.js';
import { decodeTypedHeaders, type Headers, type TypedHeader } from '../messages/headers.js';
import { PolledMessage } from '../messages/polled-message.js';
import type { History } from './progress.js';

/** What the messages of one fetch share. */
export interface Decoding<T> {
  readonly codec: Decoder<T>;
  readonly cipher: Cipher | undefined;
  readonly maxExpandedBytes: number;
  readonly history?: History;
  readonly epochs?: readonly EpochStart[];
}

export class Message<T = Buffer> extends PolledMessage {
  readonly #decoding: Decoding<T>;
  #value: T | undefined;

  /** @internal */
  constructor(partitionId: number, cursor: MessageCursor, decoding: Decoding<T>) {
    super(partitionId, cursor);
    this.#decoding = decoding;
  }

  /** @internal The history in which `place` was read, if it is a message. */
  static historyOf(place: object): History | undefined {
    return #decoding in place ? place.#decoding.history : undefined;
  }

  /** Tells it from another message that had its offset. Zero if it is older than the epochs that the broker names. */
  get epoch(): number {
    return this.#decoding.epochs?.findLast(({ startOffset }) => startOffset <= this.offset)?.epoch ?? 0;
  }

  /**
   * Decrypted, expanded and decoded on first use, so that a bad message fails its handler and no other.
   * A tombstone's is undefined, whatever the codec: look at `deleted` first.
   */
  get value(): T {
    if (this.#value === undefined && !this.deleted) this.#value = this.decodeWith(this.#decoding.codec);
    return this.#value as T;
  }

  override get typedHeaders(): readonly TypedHeader[] {
    const { cipher } = this.#decoding;
    return cipher && this.hasHeaders
      ? decodeTypedHeaders(cipher.decrypt(this.headerBytes))
      : super.typedHeaders;
  }

  /** Those that describe `value`, so that the two can be sent on together. */
  override get headers(): Headers {
    const { [COMPRESSION_HEADER]: _, ...headers } = super.headers;
    return headers;
  }

  /** @internal */
  decodeWith<Value>(codec: Decoder<Value>): Value {
    const { cipher, maxExpandedBytes } = this.#decoding;
    try {
      let payload = cipher ? cipher.decrypt(this.payload) : this.payload;
      if (this.hasHeaders && (cipher || this.headerBytes.includes(COMPRESSION_HEADER))) {
        const compression = super.headers[COMPRESSION_HEADER];
        if (compression !== undefined) payload = expand(compression, payload, maxExpandedBytes);
      }
      return codec.decode(payload);
    } catch (cause) {
      const where = `Offset ${this.offset} of partition ${this.partitionId}`;
      throw new ClientError('undecodableMessage', `${where}: ${(cause as Error)?.message}`, { cause });
    }
  }
}
