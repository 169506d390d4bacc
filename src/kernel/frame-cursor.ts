import { readU64 } from '../base/integers.js';
import {
  BatchedFrame,
  ClassicFrame,
  FRAME_HEADERS,
  FrameFlag,
  FrameFormat,
  KeyedFrame,
  MAX_KEY_BYTES,
  RecordHeader,
  RecordHeaderV2,
} from './layouts.js';
import { framesOf, isVersion2, recordCount } from './records.js';

export const STRING_KIND = 2;

/**
 * Steps through the messages of a plain, verified record that holds no Kafka batch, and allocates nothing. Its fields
 * describe the message that `next` reached; the caller may overwrite that frame and earlier ones.
 */
export class FrameCursor {
  offset = 0;
  frameAt = 0;
  endAt = 0;
  payloadAt = 0;
  /** The user headers run from here to `headersEndAt`. */
  payloadEndAt = 0;
  headersEndAt = 0;
  /** Its own key, or else the value of the record's key header, or else the routing key. None has zero bytes. */
  keyAt = 0;
  keyBytes = 0;
  isTombstone = false;
  readonly #view: DataView;
  readonly #format: FrameFormat;
  readonly #firstOffset: number;
  readonly #routingKeyAt: number;
  readonly #routingKeyBytes: number;
  readonly #keyHeaderBytes: number;
  #leftCount: number;

  constructor(view: DataView, recordAt: number) {
    const hasKeys = isVersion2(view, recordAt);
    this.#view = view;
    this.#format = view.getUint8(recordAt + RecordHeader.frameFormatAt) as FrameFormat;
    this.#firstOffset = readU64(view, recordAt + RecordHeader.firstOffsetAt);
    this.#routingKeyAt = recordAt + RecordHeaderV2.sizeBytes;
    this.#routingKeyBytes = hasKeys ? view.getUint8(recordAt + RecordHeaderV2.routingKeyBytesAt) : 0;
    this.#keyHeaderBytes = hasKeys ? view.getUint8(recordAt + RecordHeaderV2.keyHeaderBytesAt) : 0;
    this.#leftCount = recordCount(view, recordAt);
    this.endAt = framesOf(view, recordAt);
  }

  next(): boolean {
    if (this.#leftCount === 0) return false;
    this.#leftCount--;
    const view = this.#view;
    const format = this.#format;
    const header = FRAME_HEADERS[format];
    const isKeyed = format === FrameFormat.keyed;
    const at = this.endAt;
    this.frameAt = at;
    this.offset =
      isKeyed || format === FrameFormat.batched
        ? this.#firstOffset + view.getUint32(at + BatchedFrame.offsetDeltaAt, true)
        : readU64(view, at + ClassicFrame.offsetAt);
    this.payloadAt = at + header.sizeBytes;
    this.payloadEndAt = this.payloadAt + view.getUint32(at + header.payloadBytesAt, true);
    this.headersEndAt = this.payloadEndAt + view.getUint32(at + header.userHeadersBytesAt, true);
    this.keyAt = this.headersEndAt;
    this.keyBytes = isKeyed ? view.getUint32(at + KeyedFrame.keyBytesAt, true) : 0;
    this.endAt = this.keyAt + this.keyBytes;
    this.isTombstone = isKeyed && (view.getUint32(at + KeyedFrame.flagsAt, true) & FrameFlag.tombstone) !== 0;
    if (this.keyBytes === 0 && this.#keyHeaderBytes > 0) this.#takeHeaderAsKey();
    if (this.keyBytes === 0) {
      this.keyAt = this.#routingKeyAt;
      this.keyBytes = this.#routingKeyBytes;
    }
    return true;
  }

  /** As `findKey` in assembly/keys.ts: the first header of that name decides. */
  #takeHeaderAsKey(): void {
    const view = this.#view;
    const kindBytes = this.#format === FrameFormat.legacy ? 0 : 1;
    const endAt = this.headersEndAt;
    for (let at = this.payloadEndAt; at + kindBytes + 4 <= endAt; ) {
      const nameAt = at + kindBytes + 4;
      const nameBytes = view.getUint32(nameAt - 4, true);
      const valueAt = nameAt + nameBytes + 5;
      if (valueAt > endAt) return;
      const valueBytes = view.getUint32(valueAt - 4, true);
      if (valueAt + valueBytes > endAt) return;
      if ((kindBytes === 0 || view.getUint8(at) === STRING_KIND) && this.#isKeyHeader(nameAt, nameBytes)) {
        this.keyAt = valueAt;
        this.keyBytes = valueBytes > MAX_KEY_BYTES ? 0 : valueBytes;
        return;
      }
      at = valueAt + valueBytes;
    }
  }

  #isKeyHeader(nameAt: number, nameBytes: number): boolean {
    if (nameBytes !== this.#keyHeaderBytes) return false;
    const wantedAt = this.#routingKeyAt + this.#routingKeyBytes;
    for (let index = 0; index < nameBytes; index++) {
      if (this.#view.getUint8(nameAt + index) !== this.#view.getUint8(wantedAt + index)) return false;
    }
    return true;
  }
}
