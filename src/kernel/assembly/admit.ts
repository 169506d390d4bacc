// Turns the messages of a send into a record, in place. Nothing outside the send is read.

import {
  BatchedFrame,
  BatchHeader,
  ClassicIndexEntry,
  FrameFlag,
  FrameFormat,
  KeyedFrame,
  MAX_KEY_BYTES,
  MAX_PAYLOAD_BYTES,
  MAX_USER_HEADERS_BYTES,
  RecordHeader,
  RecordHeaderV2,
  Refusal,
  Scratch,
} from '../layouts';
import { batchChecksum } from './batch-checksum';
import {
  boundedFrameBytes,
  formatOf,
  frameBytes,
  frameHeaderBytes,
  isBatched,
  lengthsAt,
  ownKeyBytes,
  recordEnd,
} from './frames';
import { findHeaderKey } from './keys';
import { clear, copy, scratchAt } from './memory';
import { fold, isSealed, sealBody, stampFrames } from './record';

let nextIdLow: u64 = 0;
let idHigh: u64 = 0;

/** Messages sent without an id get consecutive ones from this random start. */
export function seedIds(low: u64, high: u64): void {
  nextIdLow = low;
  idHigh = high | 1;
}

/** The size of the frame, or a refusal. */
function checkFrame(frameAt: usize, endAt: usize, format: u32): i32 {
  const bytes = inline.always(boundedFrameBytes(frameAt, endAt, format));
  if (bytes === 0) return Refusal.wrongSize;
  const at = frameAt + lengthsAt(format);
  if (load<u32>(at) > MAX_USER_HEADERS_BYTES) return Refusal.userHeadersTooBig;
  if (load<u32>(at, 4) > MAX_PAYLOAD_BYTES) return Refusal.payloadTooBig;
  if (format !== FrameFormat.legacy && load<u64>(frameAt + frameHeaderBytes(format) - 8) !== 0) {
    return Refusal.reservedBytesSet;
  }
  return i32(bytes);
}

/** For a batched frame that is in order but for its last eight bytes. */
function checkKeyed(frameAt: usize, endAt: usize): i32 {
  const keyBytes = usize(load<u32>(frameAt, KeyedFrame.keyBytesAt));
  const flags = usize(load<u32>(frameAt, KeyedFrame.flagsAt));
  if (keyBytes > MAX_KEY_BYTES) return Refusal.keyTooBig;
  if (flags & ~(FrameFlag.tombstone | FrameFlag.wideHeaders)) return Refusal.reservedBytesSet;
  if (flags & FrameFlag.tombstone && (keyBytes === 0 || load<u32>(frameAt, KeyedFrame.payloadBytesAt) > 0)) {
    return Refusal.badTombstone;
  }
  const bytes = inline.always(boundedFrameBytes(frameAt, endAt, FrameFormat.keyed));
  return bytes ? i32(bytes) : Refusal.wrongSize;
}

function startRecord(recordAt: usize, endAt: usize, format: u32, count: u32, offset: f64, time: f64): void {
  clear(recordAt, RecordHeader.sizeBytes);
  store<u8>(recordAt, 1, RecordHeader.versionAt);
  store<u8>(recordAt, u8(format), RecordHeader.frameFormatAt);
  store<u32>(recordAt, u32(endAt - recordAt), RecordHeader.recordBytesAt);
  store<u64>(recordAt, u64(offset), RecordHeader.firstOffsetAt);
  store<u32>(recordAt, count, RecordHeader.spanAt);
  store<u64>(recordAt, u64(time), RecordHeader.timestampAt);
}

function admitBatch(batchAt: usize, endAt: usize, format: u32, count: u32, offset: f64, time: f64): i32 {
  if (endAt - batchAt < BatchHeader.sizeBytes) return Refusal.wrongSize;
  if (load<u64>(batchAt, BatchHeader.batchBytesAt) !== u64(endAt - batchAt)) return Refusal.wrongSize;
  if (load<u32>(batchAt, BatchHeader.countAt) !== count) return Refusal.wrongCount;
  const idempotent = load<u32>(batchAt, BatchHeader.idempotentAt);
  // The two bytes after the epoch are padding, which no checksum covers.
  let reserved = u64(idempotent >> 1) | load<u16>(batchAt, BatchHeader.producerEpochAt + 2);
  for (
    let at = idempotent ? BatchHeader.reservedAt : BatchHeader.producerIdAt;
    at < BatchHeader.sizeBytes;
    at += 8
  ) {
    reserved |= load<u64>(batchAt + at);
  }
  if (reserved !== 0) return Refusal.reservedBytesSet;

  let frameAt = batchAt + BatchHeader.sizeBytes;
  let folded: u64 = 0;
  let storedFormat = u32(FrameFormat.batched);
  for (let index: u32 = 0; index < count; index++) {
    let bytes = inline.always(checkFrame(frameAt, endAt, FrameFormat.batched));
    if (bytes === Refusal.reservedBytesSet && format === FrameFormat.keyed) {
      bytes = inline.always(checkKeyed(frameAt, endAt));
      storedFormat = format;
    }
    if (bytes < 0) return bytes;
    if (!isSealed(frameAt, bytes)) return Refusal.wrongMessageChecksum;
    if (load<u32>(frameAt, BatchedFrame.offsetDeltaAt) !== index) return Refusal.wrongOffsetDelta;
    folded = fold(folded, load<u64>(frameAt));
    frameAt += bytes;
  }
  if (frameAt !== endAt) return Refusal.wrongSize;
  if (batchChecksum(batchAt) !== load<u64>(batchAt, BatchHeader.checksumAt))
    return Refusal.wrongBatchChecksum;

  // The record header takes the place of the batch header's unused end.
  const recordAt = batchAt + BatchHeader.sizeBytes - RecordHeader.sizeBytes;
  startRecord(recordAt, endAt, storedFormat, count, offset, time);
  store<u64>(recordAt, load<u64>(batchAt, BatchHeader.originTimestampAt), RecordHeader.originTimestampAt);
  store<u64>(recordAt, folded, RecordHeader.bodyChecksumAt);
  store<u64>(recordAt, load<u64>(batchAt, BatchHeader.producerIdAt), RecordHeader.producerIdAt);
  store<u32>(recordAt, load<u32>(batchAt, BatchHeader.firstSequenceAt), RecordHeader.firstSequenceAt);
  store<u16>(recordAt, load<u16>(batchAt, BatchHeader.producerEpochAt), RecordHeader.producerEpochAt);
  return i32(recordAt);
}

function admitClassic(indexAt: usize, endAt: usize, format: u32, count: u32, offset: f64, time: f64): i32 {
  if (u64(count) * ClassicIndexEntry.sizeBytes > u64(endAt - indexAt)) return Refusal.wrongCount;
  const framesAt = indexAt + usize(count) * ClassicIndexEntry.sizeBytes;
  let frameAt = framesAt;
  for (let entryAt = indexAt; entryAt < framesAt; entryAt += ClassicIndexEntry.sizeBytes) {
    const bytes = inline.always(checkFrame(frameAt, endAt, format));
    if (bytes < 0) return bytes;
    if ((load<u64>(frameAt, BatchedFrame.idAt) | load<u64>(frameAt, BatchedFrame.idAt + 8)) === 0) {
      store<u64>(frameAt, nextIdLow++, BatchedFrame.idAt);
      store<u64>(frameAt, idHigh, BatchedFrame.idAt + 8);
    }
    frameAt += bytes;
    if (load<u32>(entryAt, ClassicIndexEntry.endAt) !== u32(frameAt - framesAt)) return Refusal.wrongSize;
  }
  if (frameAt !== endAt) return Refusal.wrongSize;

  const recordAt = framesAt - RecordHeader.sizeBytes;
  startRecord(recordAt, endAt, format, count, offset, time);
  stampFrames(recordAt);
  return i32(recordAt);
}

/** Gives a record the longer header, and the routing key and key header's name that wait in scratch. */
function makeVersion2(shortAt: usize, routingKeyBytes: usize, keyHeaderBytes: usize): usize {
  const framesAt = shortAt + RecordHeader.sizeBytes;
  const endAt = recordEnd(shortAt);
  const keysAt = framesAt - keyHeaderBytes - routingKeyBytes;
  const recordAt = keysAt - RecordHeaderV2.sizeBytes;
  // It moves back by 16 bytes or more, so each piece is read before it is overwritten.
  for (let done: usize = 0; done < RecordHeader.sizeBytes; done += 16) {
    v128.store(recordAt + done, v128.load(shortAt + done));
  }
  clear(recordAt + RecordHeader.sizeBytes, RecordHeaderV2.sizeBytes - RecordHeader.sizeBytes);
  store<u8>(recordAt, u8(RecordHeaderV2.version), RecordHeader.versionAt);
  store<u32>(recordAt, u32(endAt - recordAt), RecordHeader.recordBytesAt);
  store<u8>(recordAt, u8(routingKeyBytes), RecordHeaderV2.routingKeyBytesAt);
  store<u8>(recordAt, u8(keyHeaderBytes), RecordHeaderV2.keyHeaderBytesAt);
  copy(keysAt, scratchAt + Scratch.routingKeyAt, routingKeyBytes);
  copy(keysAt + routingKeyBytes, scratchAt + Scratch.keyHeaderAt, keyHeaderBytes);
  sealBody(recordAt);
  return recordAt;
}

/** Keeps the routing key and the key header's name only if a message takes its key from them. */
function admitKeys(recordAt: usize, routingKeyBytes: usize, keyHeaderBytes: usize, requiresKeys: bool): i32 {
  const format = formatOf(recordAt);
  const endAt = recordEnd(recordAt);
  let usesHeader = false;
  let lacksKey = false;
  for (let at = recordAt + RecordHeader.sizeBytes; at < endAt; at += inline.always(frameBytes(at, format))) {
    if (inline.always(ownKeyBytes(at, format))) continue;
    if (keyHeaderBytes && findHeaderKey(at, format, scratchAt + Scratch.keyHeaderAt, keyHeaderBytes)) {
      usesHeader = true;
    } else {
      lacksKey = true;
      if (keyHeaderBytes === 0) break;
    }
  }
  if (lacksKey && routingKeyBytes === 0 && requiresKeys) return Refusal.keyRequired;
  if (format !== FrameFormat.keyed && !usesHeader && routingKeyBytes === 0) return i32(recordAt);
  return i32(makeVersion2(recordAt, lacksKey ? routingKeyBytes : 0, usesHeader ? keyHeaderBytes : 0));
}

export function admit(
  format: u32,
  startAt: usize,
  endAt: usize,
  count: u32,
  offset: f64,
  time: f64,
  routingKeyBytes: usize,
  keyHeaderBytes: usize,
  requiresKeys: bool,
): i32 {
  if (count === 0) return Refusal.wrongCount;
  if (endAt < startAt) return Refusal.wrongSize;
  // A classic send's record header may overwrite it.
  if (routingKeyBytes) copy(scratchAt + Scratch.routingKeyAt, startAt - 4 - routingKeyBytes, routingKeyBytes);
  const recordAt = isBatched(format)
    ? admitBatch(startAt, endAt, format, count, offset, time)
    : admitClassic(startAt, endAt, format, count, offset, time);
  if (recordAt < 0) return recordAt;
  return routingKeyBytes || keyHeaderBytes || requiresKeys || formatOf(recordAt) === FrameFormat.keyed
    ? admitKeys(recordAt, routingKeyBytes, keyHeaderBytes, requiresKeys)
    : recordAt;
}
