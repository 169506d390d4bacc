// Checksums of frames, wire batches and stored records.
import { batchChecksum } from './batch-checksum';
import {
  BATCH_CHECKSUM,
  BATCH_COUNT,
  BATCH_HEADER_BYTES,
  BATCHED_OFFSET_DELTA,
  boundedFrameBytes,
  CLASSIC_OFFSET,
  CLASSIC_TIMESTAMP,
  FORMAT_BATCHED,
  FORMAT_LEGACY,
  frameBytes,
  RECORD_BODY_CHECKSUM,
  RECORD_BYTES,
  RECORD_COUNT,
  RECORD_FIRST_OFFSET,
  RECORD_FLAGS,
  RECORD_FORMAT,
  RECORD_HEADER_BYTES,
  RECORD_TIMESTAMP,
  RECORD_VERSION,
} from './layouts';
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
  seal(recordAt, RECORD_HEADER_BYTES);
}

export function headerIsValid(recordAt: usize): bool {
  const format = u32(load<u8>(recordAt, RECORD_FORMAT));
  return (
    load<u8>(recordAt, RECORD_VERSION) === 1 &&
    format >= FORMAT_BATCHED &&
    format <= FORMAT_LEGACY &&
    load<u32>(recordAt, RECORD_BYTES) > u32(RECORD_HEADER_BYTES) &&
    load<u32>(recordAt, RECORD_COUNT) > 0 &&
    isSealed(recordAt, RECORD_HEADER_BYTES)
  );
}

export function verifyRecord(recordAt: usize): bool {
  if (!headerIsValid(recordAt) || load<u16>(recordAt, RECORD_FLAGS) !== 0) return false;
  const format = u32(load<u8>(recordAt, RECORD_FORMAT));
  const endAt = recordAt + load<u32>(recordAt, RECORD_BYTES);
  let frameAt = recordAt + RECORD_HEADER_BYTES;
  let folded: u64 = 0;
  for (let left = load<u32>(recordAt, RECORD_COUNT); left > 0; left--) {
    const bytes = inline.always(boundedFrameBytes(frameAt, endAt, format));
    if (bytes === 0 || !isSealed(frameAt, bytes)) return false;
    folded = fold(folded, load<u64>(frameAt));
    frameAt += bytes;
  }
  return frameAt === endAt && folded === load<u64>(recordAt, RECORD_BODY_CHECKSUM);
}

/** Numbers a record's frames from its header's first offset, and redoes their checksums. */
export function stampFrames(recordAt: usize): void {
  const format = u32(load<u8>(recordAt, RECORD_FORMAT));
  const count = load<u32>(recordAt, RECORD_COUNT);
  const firstOffset = load<u64>(recordAt, RECORD_FIRST_OFFSET);
  const timestamp = load<u64>(recordAt, RECORD_TIMESTAMP);
  let frameAt = recordAt + RECORD_HEADER_BYTES;
  let folded: u64 = 0;
  for (let index: u32 = 0; index < count; index++) {
    if (format === FORMAT_BATCHED) {
      store<u32>(frameAt, index, BATCHED_OFFSET_DELTA);
    } else {
      store<u64>(frameAt, firstOffset + index, CLASSIC_OFFSET);
      store<u64>(frameAt, timestamp, CLASSIC_TIMESTAMP);
    }
    const bytes = inline.always(frameBytes(frameAt, format));
    folded = fold(folded, seal(frameAt, bytes));
    frameAt += bytes;
  }
  store<u64>(recordAt, folded, RECORD_BODY_CHECKSUM);
}

/** For senders: fills in the checksums of a wire batch that is otherwise complete. */
export function sealBatch(batchAt: usize): void {
  let frameAt = batchAt + BATCH_HEADER_BYTES;
  for (let left = load<u32>(batchAt, BATCH_COUNT); left > 0; left--) {
    const bytes = inline.always(frameBytes(frameAt, FORMAT_BATCHED));
    seal(frameAt, bytes);
    frameAt += bytes;
  }
  store<u64>(batchAt, batchChecksum(batchAt), BATCH_CHECKSUM);
}
