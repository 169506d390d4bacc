// Checksums of frames, wire batches and stored records.

import { BatchedFrame, BatchHeader, ClassicFrame, FrameFormat, RecordHeader } from '../layouts';
import { batchChecksum } from './batch-checksum';
import { boundedFrameBytes, frameBytes } from './frames';
import { hash, PRIME64_1 } from './xxh3';

/** Each step is one-to-one, so a change to any single checksum always changes the result. */
export function fold(folded: u64, checksum: u64): u64 {
  return (rotl<u64>(folded, 27) ^ checksum) * PRIME64_1;
}

/** Frames and record headers both start with the hash of their remainder. */
export function seal(at: usize, bytes: usize): u64 {
  const checksum = hash(at + 8, bytes - 8);
  store<u64>(at, checksum);
  return checksum;
}

export function isSealed(at: usize, bytes: usize): bool {
  return load<u64>(at) === hash(at + 8, bytes - 8);
}

export function sealHeader(recordAt: usize): void {
  seal(recordAt, RecordHeader.sizeBytes);
}

export function headerIsValid(recordAt: usize): bool {
  const format = u32(load<u8>(recordAt, RecordHeader.frameFormatAt));
  return (
    load<u8>(recordAt, RecordHeader.versionAt) === 1 &&
    format >= FrameFormat.batched &&
    format <= FrameFormat.legacy &&
    load<u32>(recordAt, RecordHeader.recordBytesAt) > u32(RecordHeader.sizeBytes) &&
    load<u32>(recordAt, RecordHeader.countAt) > 0 &&
    isSealed(recordAt, RecordHeader.sizeBytes)
  );
}

export function verifyRecord(recordAt: usize): bool {
  if (!headerIsValid(recordAt) || load<u16>(recordAt, RecordHeader.flagsAt) !== 0) return false;
  const format = u32(load<u8>(recordAt, RecordHeader.frameFormatAt));
  const endAt = recordAt + load<u32>(recordAt, RecordHeader.recordBytesAt);
  let frameAt = recordAt + RecordHeader.sizeBytes;
  let folded: u64 = 0;
  for (let left = load<u32>(recordAt, RecordHeader.countAt); left > 0; left--) {
    const bytes = inline.always(boundedFrameBytes(frameAt, endAt, format));
    if (bytes === 0 || !isSealed(frameAt, bytes)) return false;
    folded = fold(folded, load<u64>(frameAt));
    frameAt += bytes;
  }
  return frameAt === endAt && folded === load<u64>(recordAt, RecordHeader.bodyChecksumAt);
}

/** Numbers a record's frames from its header's first offset, and redoes their checksums. */
export function stampFrames(recordAt: usize): void {
  const format = u32(load<u8>(recordAt, RecordHeader.frameFormatAt));
  const count = load<u32>(recordAt, RecordHeader.countAt);
  const firstOffset = load<u64>(recordAt, RecordHeader.firstOffsetAt);
  const timestamp = load<u64>(recordAt, RecordHeader.timestampAt);
  let frameAt = recordAt + RecordHeader.sizeBytes;
  let folded: u64 = 0;
  for (let index: u32 = 0; index < count; index++) {
    if (format === FrameFormat.batched) {
      store<u32>(frameAt, index, BatchedFrame.offsetDeltaAt);
    } else {
      store<u64>(frameAt, firstOffset + index, ClassicFrame.offsetAt);
      store<u64>(frameAt, timestamp, ClassicFrame.timestampAt);
    }
    const bytes = inline.always(frameBytes(frameAt, format));
    folded = fold(folded, seal(frameAt, bytes));
    frameAt += bytes;
  }
  store<u64>(recordAt, folded, RecordHeader.bodyChecksumAt);
}

/** For senders: fills in the checksums of a wire batch that is otherwise complete. */
export function sealBatch(batchAt: usize): void {
  let frameAt = batchAt + BatchHeader.sizeBytes;
  for (let left = load<u32>(batchAt, BatchHeader.countAt); left > 0; left--) {
    const bytes = inline.always(frameBytes(frameAt, FrameFormat.batched));
    seal(frameAt, bytes);
    frameAt += bytes;
  }
  store<u64>(batchAt, batchChecksum(batchAt), BatchHeader.checksumAt);
}
