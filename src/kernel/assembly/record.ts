// Checksums of frames, wire batches and stored records.

import {
  BatchedFrame,
  BatchHeader,
  ClassicFrame,
  FrameFormat,
  RecordHeader,
  RecordHeaderV2,
  RecordKind,
} from '../layouts';
import { batchChecksum } from './batch-checksum';
import {
  boundedFrameBytes,
  formatOf,
  frameBytes,
  framesOf,
  isBatched,
  isVersion2,
  offsetOf,
  originOf,
  recordCount,
  recordEnd,
  sharedKeysBytes,
} from './frames';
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
  seal(recordAt, isVersion2(recordAt) ? RecordHeaderV2.sizeBytes : RecordHeader.sizeBytes);
}

export function headerIsValid(recordAt: usize): bool {
  const format = formatOf(recordAt);
  const bytes = usize(load<u32>(recordAt, RecordHeader.recordBytesAt));
  const span = load<u32>(recordAt, RecordHeader.spanAt);
  if (format < FrameFormat.batched || span === 0) return false;
  if (isVersion2(recordAt)) {
    const kind = load<u8>(recordAt, RecordHeaderV2.kindAt);
    return (
      format <= FrameFormat.kafka &&
      bytes >= RecordHeaderV2.sizeBytes &&
      kind <= u8(RecordKind.control) &&
      recordCount(recordAt) <= (kind === u8(RecordKind.control) ? 0 : span) &&
      isSealed(recordAt, RecordHeaderV2.sizeBytes)
    );
  }
  return (
    load<u8>(recordAt, RecordHeader.versionAt) === u8(RecordHeader.version) &&
    format <= FrameFormat.legacy &&
    bytes > RecordHeader.sizeBytes &&
    isSealed(recordAt, RecordHeader.sizeBytes)
  );
}

/** Whether its body has one checksum, in place of frames with their own. */
function isOpaque(recordAt: usize): bool {
  if (!isVersion2(recordAt)) return false;
  return (
    formatOf(recordAt) === FrameFormat.kafka ||
    load<u8>(recordAt, RecordHeaderV2.kindAt) === u8(RecordKind.control)
  );
}

function opaqueChecksum(recordAt: usize): u64 {
  const bodyAt = recordAt + RecordHeaderV2.sizeBytes;
  return hash(bodyAt, recordEnd(recordAt) - bodyAt);
}

/** The body's checksum as far as its first frame. */
function foldSharedKeys(recordAt: usize): u64 {
  const bytes = sharedKeysBytes(recordAt);
  return bytes ? fold(0, hash(recordAt + RecordHeaderV2.sizeBytes, bytes)) : 0;
}

/** Readers take it on trust that a record's offsets rise within its span. */
function offsetsAreInOrder(recordAt: usize): bool {
  const format = formatOf(recordAt);
  let leastOffset = load<u64>(recordAt, RecordHeader.firstOffsetAt);
  const endOffset = leastOffset + load<u32>(recordAt, RecordHeader.spanAt);
  let frameAt = framesOf(recordAt);
  for (let left = recordCount(recordAt); left > 0; left--) {
    const offset = inline.always(offsetOf(recordAt, frameAt, format));
    if (offset < leastOffset || offset >= endOffset) return false;
    leastOffset = offset + 1;
    frameAt += inline.always(frameBytes(frameAt, format));
  }
  return true;
}

export function verifyRecord(recordAt: usize): bool {
  if (!headerIsValid(recordAt) || load<u16>(recordAt, RecordHeader.flagsAt) !== 0) return false;
  const checksum = load<u64>(recordAt, RecordHeader.bodyChecksumAt);
  const format = formatOf(recordAt);
  const endAt = recordEnd(recordAt);
  let frameAt = framesOf(recordAt);
  if (frameAt > endAt) return false;
  if (isOpaque(recordAt)) return opaqueChecksum(recordAt) === checksum;
  let folded = foldSharedKeys(recordAt);
  for (let left = recordCount(recordAt); left > 0; left--) {
    const bytes = inline.always(boundedFrameBytes(frameAt, endAt, format));
    if (bytes === 0 || !isSealed(frameAt, bytes)) return false;
    folded = fold(folded, load<u64>(frameAt));
    frameAt += bytes;
  }
  return frameAt === endAt && folded === checksum && (!isVersion2(recordAt) || offsetsAreInOrder(recordAt));
}

/** Fills in what a version-2 header says of the body: its checksum and, of frames, their count and latest time. */
export function sealBody(recordAt: usize): void {
  if (isOpaque(recordAt)) {
    store<u64>(recordAt, opaqueChecksum(recordAt), RecordHeader.bodyChecksumAt);
    return;
  }
  const format = formatOf(recordAt);
  const endAt = recordEnd(recordAt);
  let folded = foldSharedKeys(recordAt);
  let maxOrigin: u64 = 0;
  let count: u32 = 0;
  for (let at = framesOf(recordAt); at < endAt; at += inline.always(frameBytes(at, format))) {
    folded = fold(folded, load<u64>(at));
    maxOrigin = max<u64>(maxOrigin, inline.always(originOf(recordAt, at, format)));
    count++;
  }
  store<u64>(recordAt, folded, RecordHeader.bodyChecksumAt);
  store<u32>(recordAt, count, RecordHeaderV2.countAt);
  store<u64>(recordAt, maxOrigin, RecordHeaderV2.maxOriginTimestampAt);
}

/** Numbers the frames of a record that has one for each offset of its span, and redoes their checksums. */
export function stampFrames(recordAt: usize): void {
  const format = formatOf(recordAt);
  const count = load<u32>(recordAt, RecordHeader.spanAt);
  const firstOffset = load<u64>(recordAt, RecordHeader.firstOffsetAt);
  const timestamp = load<u64>(recordAt, RecordHeader.timestampAt);
  let frameAt = framesOf(recordAt);
  let folded: u64 = 0;
  for (let index: u32 = 0; index < count; index++) {
    if (isBatched(format)) {
      store<u32>(frameAt, index, BatchedFrame.offsetDeltaAt);
    } else {
      store<u64>(frameAt, firstOffset + index, ClassicFrame.offsetAt);
      store<u64>(frameAt, timestamp, ClassicFrame.timestampAt);
    }
    const bytes = inline.always(frameBytes(frameAt, format));
    folded = fold(folded, seal(frameAt, bytes));
    frameAt += bytes;
  }
  if (isVersion2(recordAt)) sealBody(recordAt);
  else store<u64>(recordAt, folded, RecordHeader.bodyChecksumAt);
}

/** For senders: fills in the checksums of a wire batch that is otherwise complete. */
export function sealBatch(batchAt: usize): void {
  let frameAt = batchAt + BatchHeader.sizeBytes;
  for (let left = load<u32>(batchAt, BatchHeader.countAt); left > 0; left--) {
    const bytes = inline.always(frameBytes(frameAt, FrameFormat.keyed));
    seal(frameAt, bytes);
    frameAt += bytes;
  }
  store<u64>(batchAt, batchChecksum(batchAt), BatchHeader.checksumAt);
}
