// Turns the messages of a send into a record, in place. Nothing outside the send is read.
import { batchChecksum } from './batch-checksum';
import {
  BATCH_BYTES,
  BATCH_CHECKSUM,
  BATCH_COUNT,
  BATCH_FIRST_SEQUENCE,
  BATCH_HEADER_BYTES,
  BATCH_IDEMPOTENT,
  BATCH_ORIGIN,
  BATCH_PRODUCER_EPOCH,
  BATCH_PRODUCER_ID,
  BATCH_RESERVED,
  BATCHED_OFFSET_DELTA,
  boundedFrameBytes,
  CLASSIC_INDEX_ENTRY_BYTES,
  FORMAT_BATCHED,
  FORMAT_LEGACY,
  FRAME_ID,
  frameHeaderBytes,
  lengthsAt,
  MAX_PAYLOAD_BYTES,
  MAX_USER_HEADERS_BYTES,
  RECORD_BODY_CHECKSUM,
  RECORD_BYTES,
  RECORD_COUNT,
  RECORD_FIRST_OFFSET,
  RECORD_FIRST_SEQUENCE,
  RECORD_FORMAT,
  RECORD_HEADER_BYTES,
  RECORD_ORIGIN,
  RECORD_PRODUCER_EPOCH,
  RECORD_PRODUCER_ID,
  RECORD_TIMESTAMP,
  RECORD_VERSION,
} from './layouts';
import { clear } from './memory';
import { fold, isSealed, stampFrames } from './record';

// The same numbers as `Refusal` in ../kernel.ts.
const WRONG_COUNT: i32 = -1;
const WRONG_SIZE: i32 = -2;
const WRONG_MESSAGE_CHECKSUM: i32 = -3;
const WRONG_BATCH_CHECKSUM: i32 = -4;
const PAYLOAD_TOO_BIG: i32 = -5;
const USER_HEADERS_TOO_BIG: i32 = -6;
const RESERVED_BYTES_SET: i32 = -7;
const WRONG_OFFSET_DELTA: i32 = -8;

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
  if (bytes === 0) return WRONG_SIZE;
  const at = frameAt + lengthsAt(format);
  if (load<u32>(at) > MAX_USER_HEADERS_BYTES) return USER_HEADERS_TOO_BIG;
  if (load<u32>(at, 4) > MAX_PAYLOAD_BYTES) return PAYLOAD_TOO_BIG;
  if (format !== FORMAT_LEGACY && load<u64>(frameAt + frameHeaderBytes(format) - 8) !== 0) {
    return RESERVED_BYTES_SET;
  }
  return i32(bytes);
}

function startRecord(recordAt: usize, endAt: usize, format: u32, count: u32, offset: f64, time: f64): void {
  clear(recordAt, RECORD_HEADER_BYTES);
  store<u8>(recordAt, 1, RECORD_VERSION);
  store<u8>(recordAt, u8(format), RECORD_FORMAT);
  store<u32>(recordAt, u32(endAt - recordAt), RECORD_BYTES);
  store<u64>(recordAt, u64(offset), RECORD_FIRST_OFFSET);
  store<u32>(recordAt, count, RECORD_COUNT);
  store<u64>(recordAt, u64(time), RECORD_TIMESTAMP);
}

function admitBatch(batchAt: usize, endAt: usize, count: u32, offset: f64, time: f64): i32 {
  if (endAt - batchAt < BATCH_HEADER_BYTES) return WRONG_SIZE;
  if (load<u64>(batchAt, BATCH_BYTES) !== u64(endAt - batchAt)) return WRONG_SIZE;
  if (load<u32>(batchAt, BATCH_COUNT) !== count) return WRONG_COUNT;
  const idempotent = load<u32>(batchAt, BATCH_IDEMPOTENT);
  // The two bytes after the epoch are padding, which no checksum covers.
  let reserved = u64(idempotent >> 1) | load<u16>(batchAt, BATCH_PRODUCER_EPOCH + 2);
  for (let at = idempotent ? BATCH_RESERVED : BATCH_PRODUCER_ID; at < BATCH_HEADER_BYTES; at += 8) {
    reserved |= load<u64>(batchAt + at);
  }
  if (reserved !== 0) return RESERVED_BYTES_SET;

  let frameAt = batchAt + BATCH_HEADER_BYTES;
  let folded: u64 = 0;
  for (let index: u32 = 0; index < count; index++) {
    const bytes = inline.always(checkFrame(frameAt, endAt, FORMAT_BATCHED));
    if (bytes < 0) return bytes;
    if (!isSealed(frameAt, bytes)) return WRONG_MESSAGE_CHECKSUM;
    if (load<u32>(frameAt, BATCHED_OFFSET_DELTA) !== index) return WRONG_OFFSET_DELTA;
    folded = fold(folded, load<u64>(frameAt));
    frameAt += bytes;
  }
  if (frameAt !== endAt) return WRONG_SIZE;
  if (batchChecksum(batchAt) !== load<u64>(batchAt, BATCH_CHECKSUM)) return WRONG_BATCH_CHECKSUM;

  // The record header takes the place of the batch header's unused end.
  const recordAt = batchAt + BATCH_HEADER_BYTES - RECORD_HEADER_BYTES;
  startRecord(recordAt, endAt, FORMAT_BATCHED, count, offset, time);
  store<u64>(recordAt, load<u64>(batchAt, BATCH_ORIGIN), RECORD_ORIGIN);
  store<u64>(recordAt, folded, RECORD_BODY_CHECKSUM);
  store<u64>(recordAt, load<u64>(batchAt, BATCH_PRODUCER_ID), RECORD_PRODUCER_ID);
  store<u32>(recordAt, load<u32>(batchAt, BATCH_FIRST_SEQUENCE), RECORD_FIRST_SEQUENCE);
  store<u16>(recordAt, load<u16>(batchAt, BATCH_PRODUCER_EPOCH), RECORD_PRODUCER_EPOCH);
  return i32(recordAt);
}

function admitClassic(indexAt: usize, endAt: usize, format: u32, count: u32, offset: f64, time: f64): i32 {
  if (u64(count) * CLASSIC_INDEX_ENTRY_BYTES > u64(endAt - indexAt)) return WRONG_COUNT;
  const framesAt = indexAt + usize(count) * CLASSIC_INDEX_ENTRY_BYTES;
  let frameAt = framesAt;
  for (let entryAt = indexAt; entryAt < framesAt; entryAt += CLASSIC_INDEX_ENTRY_BYTES) {
    const bytes = inline.always(checkFrame(frameAt, endAt, format));
    if (bytes < 0) return bytes;
    if ((load<u64>(frameAt, FRAME_ID) | load<u64>(frameAt, FRAME_ID + 8)) === 0) {
      store<u64>(frameAt, nextIdLow++, FRAME_ID);
      store<u64>(frameAt, idHigh, FRAME_ID + 8);
    }
    frameAt += bytes;
    if (load<u32>(entryAt, 4) !== u32(frameAt - framesAt)) return WRONG_SIZE;
  }
  if (frameAt !== endAt) return WRONG_SIZE;

  const recordAt = framesAt - RECORD_HEADER_BYTES;
  startRecord(recordAt, endAt, format, count, offset, time);
  stampFrames(recordAt);
  return i32(recordAt);
}

export function admit(format: u32, startAt: usize, endAt: usize, count: u32, offset: f64, time: f64): i32 {
  if (count === 0) return WRONG_COUNT;
  if (endAt < startAt) return WRONG_SIZE;
  return format === FORMAT_BATCHED
    ? admitBatch(startAt, endAt, count, offset, time)
    : admitClassic(startAt, endAt, format, count, offset, time);
}
