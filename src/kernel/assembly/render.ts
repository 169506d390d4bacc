// Turns verified records into the messages of a poll reply, in any format.

import { BatchedFrame, BatchHeader, ClassicFrame, FrameFormat, RecordHeader } from '../layouts';
import { batchChecksum } from './batch-checksum';
import { frameBytes, frameHeaderBytes, lengthsAt } from './frames';
import { clear, copy, scratchAt } from './memory';
import { seal } from './record';
import { convertUserHeaders } from './user-headers';

// The reply under way. With `replyAt` 0 it is only measured.
let format: u32 = 0;
let partitionId: u32 = 0;
let replyAt: usize = 0;
let replyBytes: usize = 0;
let replyCount: u32 = 0;
let maxBytes: usize = 0;
let maxCount: u32 = 0;
let nextOffset: u64 = 0;

export function beginReply(as: u32, partition: u32, offset: f64, count: u32, bytes: usize, at: usize): void {
  format = as;
  partitionId = partition;
  nextOffset = u64(offset);
  maxCount = count;
  maxBytes = bytes;
  replyAt = at;
  replyBytes = 0;
  replyCount = 0;
  publishProgress();
}

function publishProgress(): void {
  store<u32>(scratchAt, replyCount);
  store<u32>(scratchAt, u32(replyBytes), 4);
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
function addSlice(recordAt: usize, firstAt: usize, available: u32, inPlace: bool): void {
  const headerBytes: usize = format === FrameFormat.batched ? BatchHeader.sizeBytes : 0;
  let sliceBytes = recordAt + load<u32>(recordAt, RecordHeader.recordBytesAt) - firstAt;
  let count = available;
  if (available > maxCount - replyCount || replyBytes + headerBytes + sliceBytes > maxBytes) {
    sliceBytes = 0;
    for (count = 0; count < available; count++) {
      const grown = sliceBytes + inline.always(frameBytes(firstAt + sliceBytes, format));
      if (!fits(replyCount + count, replyBytes + headerBytes + grown)) break;
      sliceBytes = grown;
    }
    if (count === 0) return;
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
  nextOffset += count;
}

/** Writes a frame's id, lengths and body in the wanted format, or only measures if `toAt` is 0. */
function convertFrame(toAt: usize, frameAt: usize, from: u32): usize {
  const payloadAt = frameAt + frameHeaderBytes(from);
  const payloadBytes = usize(load<u32>(frameAt + lengthsAt(from), 4));
  const bodyAt = toAt + frameHeaderBytes(format);
  let headersBytes = usize(load<u32>(frameAt + lengthsAt(from)));
  let copiedBytes = payloadBytes + headersBytes;
  if (headersBytes && (from === FrameFormat.legacy || format === FrameFormat.legacy)) {
    const headersTo = toAt ? bodyAt + payloadBytes : 0;
    headersBytes = convertUserHeaders(
      headersTo,
      payloadAt + payloadBytes,
      headersBytes,
      from !== FrameFormat.legacy,
    );
    copiedBytes = payloadBytes;
  }
  if (toAt) {
    v128.store(toAt, v128.load(frameAt, BatchedFrame.idAt), BatchedFrame.idAt);
    store<u64>(bodyAt - 8, 0);
    store<u32>(toAt + lengthsAt(format), u32(headersBytes));
    store<u32>(toAt + lengthsAt(format), u32(payloadBytes), 4);
    copy(bodyAt, payloadAt, copiedBytes);
  }
  return frameHeaderBytes(format) + payloadBytes + headersBytes;
}

function addAsClassic(recordAt: usize, firstAt: usize, available: u32, from: u32): void {
  let frameAt = firstAt;
  for (let left = available; left > 0; left--) {
    const bytes = inline.always(convertFrame(0, frameAt, from));
    if (!fits(replyCount, replyBytes + bytes)) return;
    if (replyAt) {
      const at = replyAt + replyBytes;
      const origin =
        from === FrameFormat.batched
          ? load<u64>(recordAt, RecordHeader.originTimestampAt) +
            load<u32>(frameAt, BatchedFrame.originDeltaAt)
          : load<u64>(frameAt, ClassicFrame.originTimestampAt);
      convertFrame(at, frameAt, from);
      store<u64>(at, nextOffset, ClassicFrame.offsetAt);
      store<u64>(at, load<u64>(recordAt, RecordHeader.timestampAt), ClassicFrame.timestampAt);
      store<u64>(at, origin, ClassicFrame.originTimestampAt);
      seal(at, bytes);
    }
    replyBytes += bytes;
    replyCount++;
    nextOffset++;
    frameAt += frameBytes(frameAt, from);
  }
}

/** A batch holds origin times as 32-bit deltas, so a message too far from the first starts another. */
function addAsBatches(recordAt: usize, firstAt: usize, available: u32, from: u32): void {
  let frameAt = firstAt;
  for (let left = available; left > 0; ) {
    const batchAt = replyAt + replyBytes;
    const baseOrigin = load<u64>(frameAt, ClassicFrame.originTimestampAt);
    let batchBytes = BatchHeader.sizeBytes;
    let count: u32 = 0;
    for (; count < left; count++) {
      const origin = load<u64>(frameAt, ClassicFrame.originTimestampAt);
      if (origin < baseOrigin || origin - baseOrigin > u64(u32.MAX_VALUE)) break;
      const bytes = inline.always(convertFrame(0, frameAt, from));
      if (!fits(replyCount + count, replyBytes + batchBytes + bytes)) break;
      if (replyAt) {
        const at = batchAt + batchBytes;
        convertFrame(at, frameAt, from);
        store<u32>(at, count, BatchedFrame.offsetDeltaAt);
        store<u32>(at, u32(origin - baseOrigin), BatchedFrame.originDeltaAt);
        seal(at, bytes);
      }
      batchBytes += bytes;
      frameAt += frameBytes(frameAt, from);
    }
    if (count === 0) return;
    if (replyAt) {
      writeBatchHeader(
        batchAt,
        batchBytes,
        count,
        nextOffset,
        load<u64>(recordAt, RecordHeader.timestampAt),
        baseOrigin,
      );
    }
    replyBytes += batchBytes;
    replyCount += count;
    nextOffset += count;
    left -= count;
  }
}

/** True if the reply took the record to its end and has room for more. */
function addRecord(recordAt: usize, inPlace: bool): bool {
  const firstOffset = load<u64>(recordAt, RecordHeader.firstOffsetAt);
  const endOffset = firstOffset + load<u32>(recordAt, RecordHeader.countAt);
  if (endOffset <= nextOffset) return true;
  if (firstOffset > nextOffset) return false;

  const from = u32(load<u8>(recordAt, RecordHeader.frameFormatAt));
  let frameAt = recordAt + RecordHeader.sizeBytes;
  for (let skip = u32(nextOffset - firstOffset); skip > 0; skip--) {
    frameAt += inline.always(frameBytes(frameAt, from));
  }
  const available = u32(endOffset - nextOffset);
  if (from === format) addSlice(recordAt, frameAt, available, inPlace);
  else if (format === FrameFormat.batched) addAsBatches(recordAt, frameAt, available, from);
  else addAsClassic(recordAt, frameAt, available, from);
  return nextOffset === endOffset && replyCount < maxCount;
}

export function addRecords(startAt: usize, endAt: usize): bool {
  let wantsMore = true;
  for (let at = startAt; wantsMore && at < endAt; at += load<u32>(at, RecordHeader.recordBytesAt)) {
    wantsMore = addRecord(at, false);
  }
  publishProgress();
  return wantsMore;
}

export function replyInPlace(recordAt: usize): usize {
  addRecord(recordAt, true);
  publishProgress();
  return replyAt;
}
