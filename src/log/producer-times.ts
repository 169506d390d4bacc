/** Searches by the times that producers gave their messages, which follow no order. */
import { readU64 } from '../base/integers.js';
import { FrameCursor } from '../kernel/frame-cursor.js';
import { kafkaTimes } from '../kernel/kafka-batches.js';
import { BatchedFrame, ClassicFrame, FrameFormat, RecordHeader } from '../kernel/layouts.js';
import { isVersion2, recordOriginTimestamp } from '../kernel/records.js';
import { UNKNOWN_TIME } from './index-format.js';

/** The largest that a record's header vouches for. */
export function statedProducerTime(view: DataView, at: number): number {
  return isVersion2(view, at) ? recordOriginTimestamp(view, at) : UNKNOWN_TIME;
}

/** Of a plain record's messages, in order. */
export function* producerTimes(view: DataView, at: number): Generator<{ offset: number; timestamp: number }> {
  const format = view.getUint8(at + RecordHeader.frameFormatAt);
  if (format === FrameFormat.kafka) return yield* kafkaTimes(view, at);
  const hasDeltas = format === FrameFormat.batched || format === FrameFormat.keyed;
  const base = readU64(view, at + RecordHeader.originTimestampAt);
  for (const frame = new FrameCursor(view, at); frame.next(); ) {
    const timestamp = hasDeltas
      ? base + view.getUint32(frame.frameAt + BatchedFrame.originDeltaAt, true)
      : readU64(view, frame.frameAt + ClassicFrame.originTimestampAt);
    yield { offset: frame.offset, timestamp };
  }
}

export function largestProducerTime(view: DataView, at: number): number {
  let largest = 0;
  for (const { timestamp } of producerTimes(view, at)) largest = Math.max(largest, timestamp);
  return largest;
}
