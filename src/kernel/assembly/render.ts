// Turns verified records into the messages of a poll reply, in any format.

import {
  BatchedFrame,
  BatchHeader,
  ClassicFrame,
  FrameFormat,
  KafkaBatch,
  KafkaCodec,
  RecordHeader,
  Scratch,
} from '../layouts';
import { batchChecksum } from './batch-checksum';
import { convertFrame } from './convert';
import {
  formatOf,
  frameBytes,
  framesOf,
  isBatched,
  offsetOf,
  originOf,
  recordCount,
  recordEnd,
  sharedKeysBytes,
} from './frames';
import { frameFromKafka, kafkaFromFrame, writeKafkaHeader } from './kafka-convert';
import {
  asOrigin,
  batchOf,
  codecOf,
  offsetDelta,
  readRecord,
  skipRecord,
  storeI32,
  timeOfRecord,
} from './kafka-records';
import { clear, copy, scratchAt } from './memory';
import { seal } from './record';

// The reply under way. With `replyAt` 0 it is only measured.
let format: u32 = 0;
let partitionId: u32 = 0;
let replyAt: usize = 0;
let replyBytes: usize = 0;
let replyCount: u32 = 0;
let maxBytes: usize = 0;
let maxCount: u32 = 0;
/** Records from here on are not yet for readers. */
let endOffset: u64 = 0;
/** Every message below it has been taken. */
let scannedOffset: u64 = 0;
/** That of the reply's first message, and the one after its last. */
let firstOffset: u64 = 0;
let nextOffset: u64 = 0;
/** The compressed Kafka batch at which the last call stopped, or 0. */
let compressedAt: usize = 0;

export function beginReply(
  as: u32,
  partition: u32,
  offset: f64,
  count: u32,
  bytes: usize,
  at: usize,
  end: f64,
): void {
  format = as;
  partitionId = partition;
  scannedOffset = u64(offset);
  endOffset = u64(end);
  maxCount = count;
  maxBytes = bytes;
  replyAt = at;
  replyBytes = 0;
  replyCount = 0;
  store<u8>(scratchAt, 0, Scratch.crossesProtocolsAt);
  publishProgress();
}

function publishProgress(): void {
  store<u32>(scratchAt, u32(compressedAt), Scratch.compressedAt);
  compressedAt = 0;
  store<u32>(scratchAt, replyCount, Scratch.replyCountAt);
  store<u32>(scratchAt, u32(replyBytes), Scratch.replyBytesAt);
  store<f64>(scratchAt, f64(scannedOffset), Scratch.scannedOffsetAt);
  store<f64>(scratchAt, f64(replyCount ? firstOffset : scannedOffset), Scratch.firstOffsetAt);
  store<f64>(scratchAt, f64(replyCount ? nextOffset : scannedOffset), Scratch.nextOffsetAt);
}

/** A lone first message may exceed the byte limit, or it could never be read. */
function fits(count: u32, bytes: usize): bool {
  return count < maxCount && (count === 0 || bytes <= maxBytes);
}

function writeBatchHeader(at: usize, bytes: usize, count: u32, offset: u64, time: u64, origin: u64): void {
  clear(at, BatchHeader.sizeBytes);
  store<u64>(at, partitionId);
  store<u64>(at, offset, BatchHeader.baseOffsetAt);
  store<u64>(at, time, BatchHeader.baseTimestampAt);
  store<u64>(at, origin, BatchHeader.originTimestampAt);
  store<u64>(at, bytes, BatchHeader.batchBytesAt);
  store<u32>(at, count, BatchHeader.countAt);
  store<u64>(at, batchChecksum(at), BatchHeader.checksumAt);
}

/** Adds frames that are in the wanted format already. `inPlace` moves the reply to them. */
function addSlice(recordAt: usize, firstAt: usize, endAt: usize, available: u32, inPlace: bool): void {
  const headerBytes: usize = isBatched(format) ? BatchHeader.sizeBytes : 0;
  let sliceBytes = endAt - firstAt;
  let count = available;
  if (
    available > maxCount - replyCount ||
    replyBytes + headerBytes + sliceBytes > maxBytes ||
    hasGaps(recordAt)
  ) {
    let lastAt = firstAt;
    sliceBytes = 0;
    for (count = 0; count < available; count++) {
      const grown = sliceBytes + inline.always(frameBytes(firstAt + sliceBytes, format));
      if (!fits(replyCount + count, replyBytes + headerBytes + grown)) break;
      lastAt = firstAt + sliceBytes;
      sliceBytes = grown;
    }
    if (count === 0) return;
    nextOffset = offsetOf(recordAt, lastAt, format) + 1;
  } else {
    nextOffset = scannedOffset + count;
  }

  if (inPlace) replyAt = firstAt - headerBytes;
  if (replyAt) {
    const at = replyAt + replyBytes;
    if (!inPlace) copy(at + headerBytes, firstAt, sliceBytes);
    if (headerBytes) {
      writeBatchHeader(
        at,
        headerBytes + sliceBytes,
        count,
        load<u64>(recordAt, RecordHeader.firstOffsetAt),
        load<u64>(recordAt, RecordHeader.timestampAt),
        load<u64>(recordAt, RecordHeader.originTimestampAt),
      );
    }
  }
  replyBytes += headerBytes + sliceBytes;
  replyCount += count;
  scannedOffset = nextOffset;
}

function addAsClassic(recordAt: usize, firstAt: usize, available: u32, from: u32): void {
  let frameAt = firstAt;
  for (let left = available; left > 0; left--) {
    const bytes = inline.always(convertFrame(0, format, recordAt, frameAt, from));
    if (!fits(replyCount, replyBytes + bytes)) return;
    if (replyAt) {
      const at = replyAt + replyBytes;
      convertFrame(at, format, recordAt, frameAt, from);
      store<u64>(at, scannedOffset, ClassicFrame.offsetAt);
      store<u64>(at, load<u64>(recordAt, RecordHeader.timestampAt), ClassicFrame.timestampAt);
      store<u64>(at, originOf(recordAt, frameAt, from), ClassicFrame.originTimestampAt);
      seal(at, bytes);
    }
    replyBytes += bytes;
    replyCount++;
    nextOffset = ++scannedOffset;
    frameAt += frameBytes(frameAt, from);
  }
}

/** A batch holds origin times as 32-bit deltas, so a message too far from the first starts another. */
function addAsBatches(recordAt: usize, firstAt: usize, available: u32, from: u32): void {
  let frameAt = firstAt;
  for (let left = available; left > 0; ) {
    const batchAt = replyAt + replyBytes;
    const baseOrigin = isBatched(from)
      ? load<u64>(recordAt, RecordHeader.originTimestampAt)
      : load<u64>(frameAt, ClassicFrame.originTimestampAt);
    let batchBytes = BatchHeader.sizeBytes;
    let count: u32 = 0;
    for (; count < left; count++) {
      const origin = inline.always(originOf(recordAt, frameAt, from));
      if (!isBatched(from) && (origin < baseOrigin || origin - baseOrigin > u64(u32.MAX_VALUE))) break;
      const bytes = inline.always(convertFrame(0, format, recordAt, frameAt, from));
      if (!fits(replyCount + count, replyBytes + batchBytes + bytes)) break;
      if (replyAt) {
        const at = batchAt + batchBytes;
        convertFrame(at, format, recordAt, frameAt, from);
        store<u32>(at, count, BatchedFrame.offsetDeltaAt);
        store<u32>(at, u32(origin - baseOrigin), BatchedFrame.originDeltaAt);
        seal(at, bytes);
      }
      batchBytes += bytes;
      frameAt += frameBytes(frameAt, from);
    }
    if (count === 0) return;
    if (replyAt) {
      const time = load<u64>(recordAt, RecordHeader.timestampAt);
      writeBatchHeader(batchAt, batchBytes, count, scannedOffset, time, baseOrigin);
    }
    replyBytes += batchBytes;
    replyCount += count;
    scannedOffset += count;
    nextOffset = scannedOffset;
    left -= count;
  }
}

function hasGaps(recordAt: usize): bool {
  return recordCount(recordAt) !== load<u32>(recordAt, RecordHeader.spanAt);
}

/** Whether a reader takes the record's frames as they are. A keyed frame must hold its key itself. */
function framesSuit(recordAt: usize, as: u32): bool {
  const from = formatOf(recordAt);
  return as === FrameFormat.keyed ? isBatched(from) && sharedKeysBytes(recordAt) === 0 : from === as;
}

/** Whether any stretch of the record makes one slice. Other clients may count on a batch's offsets having no gaps. */
export function canSlice(recordAt: usize, as: u32): bool {
  return framesSuit(recordAt, as) && (as !== FrameFormat.batched || !hasGaps(recordAt));
}

/** Adds frames from `scannedOffset` on, which have no gaps unless they make one slice. True if all were taken. */
function addRun(recordAt: usize, firstAt: usize, endAt: usize, count: u32, inPlace: bool): bool {
  const formerCount = replyCount;
  if (formerCount === 0) firstOffset = scannedOffset;
  if (framesSuit(recordAt, format)) addSlice(recordAt, firstAt, endAt, count, inPlace);
  else if (isBatched(format)) addAsBatches(recordAt, firstAt, count, formatOf(recordAt));
  else addAsClassic(recordAt, firstAt, count, formatOf(recordAt));
  return replyCount - formerCount === count;
}

function addAcrossGaps(recordAt: usize, inPlace: bool): bool {
  const from = formatOf(recordAt);
  const endAt = recordEnd(recordAt);
  let frameAt = framesOf(recordAt);
  let left = recordCount(recordAt);
  for (; left > 0 && inline.always(offsetOf(recordAt, frameAt, from)) < scannedOffset; left--) {
    frameAt += inline.always(frameBytes(frameAt, from));
  }
  while (left > 0) {
    scannedOffset = offsetOf(recordAt, frameAt, from);
    if (canSlice(recordAt, format)) return addRun(recordAt, frameAt, endAt, left, inPlace);
    const runAt = frameAt;
    let count: u32 = 0;
    for (; count < left && offsetOf(recordAt, frameAt, from) === scannedOffset + count; count++) {
      frameAt += inline.always(frameBytes(frameAt, from));
    }
    if (!addRun(recordAt, runAt, frameAt, count, false)) return false;
    left -= count;
  }
  return true;
}

/** Kafka's readers pass over what lies before their offset, so a batch goes whole. */
function addWholeBatch(recordAt: usize, afterOffset: u64, inPlace: bool): bool {
  const bytes = recordEnd(recordAt) - batchOf(recordAt);
  if (!fits(replyCount, replyBytes + bytes)) return false;
  if (inPlace) replyAt = batchOf(recordAt);
  else if (replyAt) copy(replyAt + replyBytes, batchOf(recordAt), bytes);
  if (replyAt)
    storeI32(
      replyAt + replyBytes + KafkaBatch.leaderEpochAt,
      load<i32>(recordAt, RecordHeader.leaderEpochAt),
    );
  if (replyCount === 0) firstOffset = scannedOffset;
  replyBytes += bytes;
  replyCount += min(recordCount(recordAt), u32(afterOffset - scannedOffset));
  nextOffset = afterOffset;
  return true;
}

function noteTaken(offset: u64, bytes: usize): void {
  if (replyCount === 0) firstOffset = offset;
  replyCount++;
  replyBytes += bytes;
  nextOffset = offset + 1;
  scannedOffset = nextOffset;
}

/** Makes one Kafka batch of a record's frames. True if all were taken. */
function addAsKafka(recordAt: usize): bool {
  const from = formatOf(recordAt);
  const endAt = recordEnd(recordAt);
  const batchAt = replyAt + replyBytes;
  let count: u32 = 0;
  let baseOffset: u64 = 0;
  let baseTimeMs: i64 = 0;
  let maxTimeMs: i64 = 0;
  let at = framesOf(recordAt);
  for (; at < endAt; at += inline.always(frameBytes(at, from))) {
    const offset = inline.always(offsetOf(recordAt, at, from));
    if (offset < scannedOffset) continue;
    if (replyCount >= maxCount) break;
    // Its header holds times as doubles do.
    const timeMs = i64(
      min<u64>(inline.always(originOf(recordAt, at, from)) / 1000, u64(f64.MAX_SAFE_INTEGER)),
    );
    if (count === 0) {
      baseOffset = offset;
      baseTimeMs = timeMs;
    }
    const headerBytes = count === 0 ? KafkaBatch.sizeBytes : 0;
    const usedBytes = replyBytes + headerBytes;
    const roomBytes = replyCount === 0 ? usize.MAX_VALUE : max(maxBytes, usedBytes) - usedBytes;
    const toAt = replyAt ? replyAt + usedBytes : 0;
    const bytes = inline.always(
      kafkaFromFrame(toAt, roomBytes, recordAt, at, from, u32(offset - baseOffset), timeMs - baseTimeMs),
    );
    if (bytes > roomBytes) break;
    inline.always(noteTaken(offset, headerBytes + bytes));
    maxTimeMs = max(maxTimeMs, timeMs);
    count++;
  }
  if (replyAt && count) {
    const epoch = load<i32>(recordAt, RecordHeader.leaderEpochAt);
    const span = u32(nextOffset - baseOffset);
    writeKafkaHeader(
      batchAt,
      replyAt + replyBytes,
      f64(baseOffset),
      span,
      count,
      epoch,
      f64(baseTimeMs),
      f64(maxTimeMs),
    );
  }
  return at >= endAt;
}

/** Makes frames of a Kafka batch's records. True if all were taken. */
function addFromKafka(recordAt: usize): bool {
  if (codecOf(recordAt) !== KafkaCodec.none) {
    compressedAt = recordAt;
    return false;
  }
  const startOffset = load<u64>(recordAt, RecordHeader.firstOffsetAt);
  const time = load<u64>(recordAt, RecordHeader.timestampAt);
  const endAt = recordEnd(recordAt);
  let at = framesOf(recordAt);
  for (let skip = hasGaps(recordAt) ? 0 : u32(scannedOffset - startOffset); skip > 0 && at > 0; skip--) {
    at = inline.always(skipRecord(at, endAt));
  }
  // The wire batch that is open, unless its count is zero.
  let batchAt: usize = 0;
  let count: u32 = 0;
  let baseOffset: u64 = 0;
  let baseOrigin: u64 = 0;
  for (; at > 0 && at < endAt; ) {
    const nextAt = inline.always(readRecord(at, endAt));
    const offset = startOffset + offsetDelta;
    if (nextAt === 0 || offset < scannedOffset) {
      at = nextAt;
      continue;
    }
    const origin = inline.always(asOrigin(inline.always(timeOfRecord(recordAt))));
    const breaksRun =
      origin - baseOrigin > u64(u32.MAX_VALUE) || (format === FrameFormat.batched && offset > scannedOffset);
    const headerBytes =
      inline.always(isBatched(format)) && (count === 0 || breaksRun) ? BatchHeader.sizeBytes : 0;
    const bytes = inline.always(frameFromKafka(0, format, nextAt));
    if (!inline.always(fits(replyCount, replyBytes + headerBytes + bytes))) break;
    if (headerBytes) {
      if (replyAt && count)
        writeBatchHeader(batchAt, replyAt + replyBytes - batchAt, count, baseOffset, time, baseOrigin);
      // Times that went back once may do so again, and each time would cost a header.
      baseOrigin = origin < baseOrigin ? origin - min<u64>(origin, u32.MAX_VALUE / 2) : origin;
      batchAt = replyAt + replyBytes;
      baseOffset = offset;
      count = 0;
    }
    if (replyAt) {
      const toAt = replyAt + replyBytes + headerBytes;
      inline.always(frameFromKafka(toAt, format, nextAt));
      // An id that is the same for every reader, and unlikely to be another message's.
      store<u64>(toAt, offset, BatchedFrame.idAt);
      store<u64>(toAt, time ^ rotr<u64>(partitionId, 12), BatchedFrame.idAt + 8);
      if (inline.always(isBatched(format))) {
        store<u32>(toAt, u32(offset - baseOffset), BatchedFrame.offsetDeltaAt);
        store<u32>(toAt, u32(origin - baseOrigin), BatchedFrame.originDeltaAt);
        count++;
      } else {
        store<u64>(toAt, offset, ClassicFrame.offsetAt);
        store<u64>(toAt, time, ClassicFrame.timestampAt);
        store<u64>(toAt, origin, ClassicFrame.originTimestampAt);
      }
      seal(toAt, bytes);
    } else {
      count++;
    }
    inline.always(noteTaken(offset, headerBytes + bytes));
    at = nextAt;
  }
  if (replyAt && count)
    writeBatchHeader(batchAt, replyAt + replyBytes - batchAt, count, baseOffset, time, baseOrigin);
  return at === 0 || at >= endAt;
}

function addForOrFromKafka(recordAt: usize, afterOffset: u64, inPlace: bool): bool {
  if (recordCount(recordAt) === 0) return true;
  if (formatOf(recordAt) !== format) store<u8>(scratchAt, 1, Scratch.crossesProtocolsAt);
  if (formatOf(recordAt) !== FrameFormat.kafka) return addAsKafka(recordAt);
  return format === FrameFormat.kafka
    ? addWholeBatch(recordAt, afterOffset, inPlace)
    : addFromKafka(recordAt);
}

/** True if the reply took the record to its end and has room for more. */
function addRecord(recordAt: usize, inPlace: bool): bool {
  const startOffset = load<u64>(recordAt, RecordHeader.firstOffsetAt);
  const afterOffset = startOffset + load<u32>(recordAt, RecordHeader.spanAt);
  if (afterOffset <= scannedOffset) return true;
  if (startOffset > scannedOffset || scannedOffset >= endOffset) return false;

  if (format === FrameFormat.kafka || formatOf(recordAt) === FrameFormat.kafka) {
    if (!addForOrFromKafka(recordAt, afterOffset, inPlace)) return false;
    scannedOffset = afterOffset;
  } else if (hasGaps(recordAt)) {
    if (!addAcrossGaps(recordAt, inPlace)) return false;
    scannedOffset = afterOffset;
  } else {
    const from = formatOf(recordAt);
    let frameAt = framesOf(recordAt);
    for (let skip = u32(scannedOffset - startOffset); skip > 0; skip--) {
      frameAt += inline.always(frameBytes(frameAt, from));
    }
    if (!addRun(recordAt, frameAt, recordEnd(recordAt), u32(afterOffset - scannedOffset), inPlace))
      return false;
  }
  return replyCount < maxCount && scannedOffset < endOffset;
}

export function addRecords(startAt: usize, endAt: usize): bool {
  let wantsMore = true;
  for (let at = startAt; wantsMore && at < endAt; at = recordEnd(at)) wantsMore = addRecord(at, false);
  publishProgress();
  return wantsMore;
}

export function replyInPlace(recordAt: usize): usize {
  addRecord(recordAt, true);
  publishProgress();
  return replyAt;
}
