// Reads the records of a Kafka batch that lies, not compressed, in a record of ours. Every read is bounded.

import { KafkaBatch, RecordHeaderV2 } from '../layouts';
import { crc32c } from './crc32c';

/** The latest time, in milliseconds, that is a safe integer in microseconds. */
const MAX_TIME_MS: i64 = 9_007_199_254_740;
const MAX_VARINT_BYTES: usize = 5;
const MAX_VARLONG_BYTES: usize = 10;

/** The last number read. */
let number: i64 = 0;

// The record that `readRecord` last read. A length of -1 is null.
export let timeDelta: i64 = 0;
export let offsetDelta: u32 = 0;
export let keyAt: usize = 0;
export let keyBytes: i32 = 0;
export let valueAt: usize = 0;
export let valueBytes: i32 = 0;
export let headerCount: i32 = 0;
export let headersAt: usize = 0;

// The header that `readHeader` last read.
export let nameAt: usize = 0;
export let nameBytes: i32 = 0;
export let headerValueAt: usize = 0;
export let headerValueBytes: i32 = 0;

export function loadI32(at: usize): i32 {
  return bswap<i32>(load<i32>(at));
}

export function loadI64(at: usize): i64 {
  return bswap<i64>(load<i64>(at));
}

export function storeI32(at: usize, value: i32): void {
  store<i32>(at, bswap<i32>(value));
}

export function storeI64(at: usize, value: i64): void {
  store<i64>(at, bswap<i64>(value));
}

export function batchOf(recordAt: usize): usize {
  return recordAt + RecordHeaderV2.sizeBytes;
}

export function codecOf(recordAt: usize): u32 {
  return load<u8>(batchOf(recordAt), KafkaBatch.attributesAt + 1) & u8(KafkaBatch.codecMask);
}

export function checksumOfBatch(batchAt: usize, endAt: usize): i32 {
  return i32(crc32c(batchAt + KafkaBatch.attributesAt, endAt - batchAt - KafkaBatch.attributesAt));
}

/** Fills in a batch's length and CRC. */
export function sealKafkaBatch(batchAt: usize, endAt: usize): void {
  storeI32(batchAt + KafkaBatch.lengthAt, i32(endAt - batchAt - KafkaBatch.leaderEpochAt));
  storeI32(batchAt + KafkaBatch.checksumAt, checksumOfBatch(batchAt, endAt));
}

function readLonger(startAt: usize, endAt: usize, maxBytes: usize): usize {
  let bits: u64 = 0;
  for (let index: usize = 0; index < maxBytes && startAt + index < endAt; index++) {
    const byte = u64(load<u8>(startAt + index));
    if (index === MAX_VARLONG_BYTES - 1 && byte > 1) break;
    bits |= (byte & 127) << u64(7 * index);
    if (byte >= 128) continue;
    if (maxBytes === MAX_VARINT_BYTES && bits >> 32) break;
    number = i64(bits >> 1) ^ -i64(bits & 1);
    return startAt + index + 1;
  }
  number = 0;
  return endAt + 1;
}

/** Reads a zigzag varint and returns its end. After a fault, that and all later positions lie past `endAt`. */
function readNumber(at: usize, endAt: usize, maxBytes: usize): usize {
  if (at + 2 > endAt) return readLonger(at, endAt, maxBytes);
  const pair = u32(load<u16>(at));
  if ((pair & 0x8080) === 0x8080) return readLonger(at, endAt, maxBytes);
  const isLong = (pair >> 7) & 1;
  const bits = (pair & 127) | ((pair >> 1) & 0x3f80 & -isLong);
  number = i32(bits >> 1) ^ -i32(bits & 1);
  return at + 1 + isLong;
}

/** Passes the bytes whose length was just read. */
function skipBytes(at: usize, endAt: usize): usize {
  return number < -1 || i64(at) + number > i64(endAt) ? endAt + 1 : at + usize(max<i64>(0, number));
}

/** Where the record at `at` ends, or 0 if that is past `endAt`. */
export function skipRecord(at: usize, endAt: usize): usize {
  const nextAt = inline.always(skipBytes(inline.always(readNumber(at, endAt, MAX_VARINT_BYTES)), endAt));
  return nextAt > endAt ? 0 : nextAt;
}

/** Reads a record as far as its headers. Returns its end, or 0 if it is not well formed. */
export function readRecord(startAt: usize, batchEndAt: usize): usize {
  let at = inline.always(readNumber(startAt, batchEndAt, MAX_VARINT_BYTES));
  const endAt = inline.always(skipBytes(at, batchEndAt));
  // The attributes are unused. Some clients read them as a varint.
  if (endAt > batchEndAt || at >= endAt || load<u8>(at) > 127) return 0;
  at = inline.always(readNumber(at + 1, endAt, MAX_VARLONG_BYTES));
  timeDelta = number;
  at = inline.always(readNumber(at, endAt, MAX_VARINT_BYTES));
  offsetDelta = u32(number);
  keyAt = inline.always(readNumber(at, endAt, MAX_VARINT_BYTES));
  keyBytes = i32(number);
  valueAt = inline.always(readNumber(inline.always(skipBytes(keyAt, endAt)), endAt, MAX_VARINT_BYTES));
  valueBytes = i32(number);
  headersAt = inline.always(readNumber(inline.always(skipBytes(valueAt, endAt)), endAt, MAX_VARINT_BYTES));
  headerCount = i32(number);
  return headersAt > endAt || headerCount < 0 ? 0 : endAt;
}

/** Returns the header's end, or 0 if it is not well formed. */
export function readHeader(at: usize, endAt: usize): usize {
  nameAt = readNumber(at, endAt, MAX_VARINT_BYTES);
  nameBytes = i32(number);
  headerValueAt = readNumber(skipBytes(nameAt, endAt), endAt, MAX_VARINT_BYTES);
  headerValueBytes = i32(number);
  const nextAt = skipBytes(headerValueAt, endAt);
  return nextAt > endAt || nameBytes < 0 ? 0 : nextAt;
}

/** Of the record that was last read, in milliseconds. */
export function timeOfRecord(recordAt: usize): i64 {
  return inline.always(loadI64(recordAt + RecordHeaderV2.sizeBytes + KafkaBatch.baseTimestampAt)) + timeDelta;
}

/** In microseconds. Kafka's -1, for no time, becomes zero. */
export function asOrigin(timeMs: i64): u64 {
  return u64(max<i64>(0, min<i64>(timeMs, MAX_TIME_MS))) * 1000;
}

export function isUtf8(startAt: usize, bytes: usize): bool {
  const endAt = startAt + bytes;
  for (let at = startAt; at < endAt; ) {
    const lead = u32(load<u8>(at++));
    if (lead < 0x80) continue;
    const moreCount: u32 = lead < 0xe0 ? 1 : lead < 0xf0 ? 2 : 3;
    if (lead < 0xc2 || lead > 0xf4 || at + moreCount > endAt) return false;
    let point = lead & (0x3f >> moreCount);
    for (let left = moreCount; left > 0; left--) {
      const byte = u32(load<u8>(at++));
      if (byte >> 6 !== 2) return false;
      point = (point << 6) | (byte & 0x3f);
    }
    const least: u32 = moreCount === 1 ? 0x80 : moreCount === 2 ? 0x800 : 0x10000;
    if (point < least || point > 0x10ffff || point >> 11 === 0xd800 >> 11) return false;
  }
  return true;
}
