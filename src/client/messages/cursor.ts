import { readU64, viewOf } from '../../base/integers.js';
import { BatchedFrame, BatchHeader, FrameFlag, KeyedFrame } from '../../kernel/layouts.js';
import { ClientError } from '../errors.js';

export function brokenBatch(): ClientError {
  return new ClientError('invalidReply', "A polled batch's lengths disagree with its bytes.");
}

/** Steps through polled messages and allocates nothing. Its fields describe the message that `next` reached. */
export class MessageCursor {
  readonly bytes: Buffer;
  offset = 0;
  /** Microseconds since the Unix epoch, by the broker's clock. */
  timestamp = 0;
  /** The same, by the sender's clock. */
  originTimestamp = 0;
  /** Positions in `bytes`. The headers run from `payloadEnd` to `headersEnd`, and the key, if any, on to `keyEnd`. */
  payloadAt = 0;
  payloadEnd = 0;
  headersEnd = 0;
  keyEnd = 0;
  /** It is a tombstone. */
  deleted = false;
  readonly #view: DataView;
  #batchEnd = 0;
  #baseOffset = 0;
  #baseOrigin = 0;

  /** @internal The batches' own lengths must have been checked. */
  constructor(bytes: Buffer) {
    this.bytes = bytes;
    this.#view = viewOf(bytes);
  }

  /** No message follows the one that `next` reached. */
  get isAtLast(): boolean {
    return this.keyEnd === this.bytes.length;
  }

  next(): boolean {
    const view = this.#view;
    let at = this.keyEnd;
    if (at === this.#batchEnd) {
      if (at === this.bytes.length) return false;
      this.#batchEnd = at + readU64(view, at + BatchHeader.batchBytesAt);
      this.#baseOffset = readU64(view, at + BatchHeader.baseOffsetAt);
      this.#baseOrigin = readU64(view, at + BatchHeader.originTimestampAt);
      this.timestamp = readU64(view, at + BatchHeader.baseTimestampAt);
      at += BatchHeader.sizeBytes;
    }
    this.payloadAt = at + BatchedFrame.sizeBytes;
    if (this.payloadAt > this.#batchEnd) throw brokenBatch();
    this.offset = this.#baseOffset + view.getUint32(at + BatchedFrame.offsetDeltaAt, true);
    this.originTimestamp = this.#baseOrigin + view.getUint32(at + BatchedFrame.originDeltaAt, true);
    this.payloadEnd = this.payloadAt + view.getUint32(at + BatchedFrame.payloadBytesAt, true);
    this.headersEnd = this.payloadEnd + view.getUint32(at + BatchedFrame.userHeadersBytesAt, true);
    this.keyEnd = this.headersEnd + view.getUint32(at + KeyedFrame.keyBytesAt, true);
    this.deleted = (view.getUint32(at + KeyedFrame.flagsAt, true) & FrameFlag.tombstone) !== 0;
    if (this.keyEnd > this.#batchEnd) throw brokenBatch();
    return true;
  }
}
