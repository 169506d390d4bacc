// Turns verified records into the messages of a poll reply, in any format.

import { BatchedFrame, BatchHeader, ClassicFrame, FrameFormat, RecordHeader, Scratch } from '../layouts';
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
  publishProgress();
}

function publishProgress(): void {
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

/** True if the reply took the record to its end and has room for more. */
function addRecord(recordAt: usize, inPlace: bool): bool {
  const startOffset = load<u64>(recordAt, RecordHeader.firstOffsetAt);
  const afterOffset = startOffset + load<u32>(recordAt, RecordHeader.spanAt);
  if (afterOffset <= scannedOffset) return true;
  if (startOffset > scannedOffset || scannedOffset >= endOffset) return false;

  if (hasGaps(recordAt)) {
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
