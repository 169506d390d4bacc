// Rewrites a Kafka record as a frame, and a frame as a Kafka record. With `toAt` 0, each function only measures.

import {
  FrameFlag,
  FrameFormat,
  KafkaBatch,
  KeyedFrame,
  MAX_HEADER_FIELD_BYTES,
  MAX_USER_HEADERS_BYTES,
} from '../layouts';
import { frameHeaderBytes, lengthsAt } from './frames';
import {
  headerCount,
  headersAt,
  headerValueAt,
  headerValueBytes,
  isUtf8,
  keyAt,
  keyBytes,
  nameAt,
  nameBytes,
  readHeader,
  sealKafkaBatch,
  storeI32,
  storeI64,
  valueAt,
  valueBytes,
} from './kafka-records';
import { findKey, foundKeyAt } from './keys';
import { copy } from './memory';
import { DELETED_HEADER_BYTES, RAW_KIND, STRING_KIND, writeDeletedHeader, writeHex } from './user-headers';

// What the last walk over a message's headers found.
let hasWideHeaders = false;
let convertedCount: u32 = 0;

/** Those of the Kafka record that was last read, as far as the format can hold them. Returns their size. */
function writeUserHeaders(toAt: usize, to: u32, endAt: usize): usize {
  const kindBytes: usize = to === FrameFormat.legacy ? 0 : 1;
  let written: usize = 0;
  let at = headersAt;
  for (let left = headerCount; left > 0; left--) {
    at = readHeader(at, endAt);
    if (at === 0) break;
    const bytes = usize(max(0, headerValueBytes));
    const isWide = bytes === 0 || bytes > MAX_HEADER_FIELD_BYTES;
    const entryBytes = kindBytes + 4 + nameBytes + 5 + bytes;
    if (nameBytes === 0 || nameBytes > i32(MAX_HEADER_FIELD_BYTES) || (isWide && to !== FrameFormat.keyed))
      continue;
    if (written + entryBytes > MAX_USER_HEADERS_BYTES - DELETED_HEADER_BYTES) continue;
    if (isWide) hasWideHeaders = true;
    if (toAt) {
      const nameTo = toAt + written + kindBytes + 4;
      store<u8>(toAt + written, STRING_KIND);
      store<i32>(nameTo - 4, nameBytes);
      copy(nameTo, nameAt, nameBytes);
      store<u8>(nameTo + nameBytes, RAW_KIND);
      store<u32>(nameTo + nameBytes, u32(bytes), 1);
      copy(nameTo + nameBytes + 5, headerValueAt, bytes);
    }
    written += entryBytes;
  }
  return written;
}

/** As `convertFrame`, from the Kafka record that was last read and ends at `endAt`. It leaves the id unwritten. */
export function frameFromKafka(toAt: usize, to: u32, endAt: usize): usize {
  const bodyAt = toAt + inline.always(frameHeaderBytes(to));
  const isKeyed = to === FrameFormat.keyed;
  const isTombstone = valueBytes < 0 && keyBytes > 0;
  let payloadBytes = usize(max(0, valueBytes));
  if (toAt) copy(bodyAt, valueAt, payloadBytes);
  if (isTombstone && to === FrameFormat.legacy) {
    if (toAt) store<u8>(bodyAt, 0);
    payloadBytes = 1;
  }

  hasWideHeaders = false;
  const headersTo = toAt ? bodyAt + payloadBytes : 0;
  let headersBytes = headerCount ? writeUserHeaders(headersTo, to, endAt) : 0;
  if (isTombstone && !isKeyed && to !== FrameFormat.legacy)
    headersBytes += writeDeletedHeader(toAt ? headersTo + headersBytes : 0);

  const ownKeyBytes = isKeyed ? usize(max(0, keyBytes)) : 0;
  if (toAt) {
    store<u64>(bodyAt - 8, 0);
    store<u32>(toAt + inline.always(lengthsAt(to)), u32(headersBytes));
    store<u32>(toAt + inline.always(lengthsAt(to)), u32(payloadBytes), 4);
    if (isKeyed) {
      const flags = (isTombstone ? FrameFlag.tombstone : 0) | (hasWideHeaders ? FrameFlag.wideHeaders : 0);
      store<u32>(toAt, u32(ownKeyBytes), KeyedFrame.keyBytesAt);
      store<u32>(toAt, u32(flags), KeyedFrame.flagsAt);
      copy(headersTo + headersBytes, keyAt, ownKeyBytes);
    }
  }
  return bodyAt - toAt + payloadBytes + headersBytes + ownKeyBytes;
}

function zigzag(value: i64): u64 {
  return u64((value << 1) ^ (value >> 63));
}

function numberBytes(value: i64): usize {
  return usize(70 - u32(clz<u64>(inline.always(zigzag(value)) | 1))) / 7;
}

function writeNumber(toAt: usize, value: i64): usize {
  let at = toAt;
  let bits = inline.always(zigzag(value));
  for (; bits > 127; bits >>= 7) store<u8>(at++, u8(bits) | 128);
  store<u8>(at, u8(bits));
  return at + 1;
}

/** A length of -1 is null. Returns the end. */
function writeField(toAt: usize, fromAt: usize, bytes: i32): usize {
  const at = inline.always(writeNumber(toAt, bytes));
  if (bytes <= 0) return at;
  copy(at, fromAt, bytes);
  return at + bytes;
}

/** Returns their size, which is zero if the bytes are no list of headers, as when a client has encrypted them. */
function writeKafkaHeaders(toAt: usize, startAt: usize, endAt: usize, from: u32): usize {
  const kindBytes: usize = from === FrameFormat.legacy ? 0 : 1;
  let written: usize = 0;
  let count: u32 = 0;
  convertedCount = 0;
  for (let at = startAt; at < endAt; count++) {
    const textAt = at + kindBytes + 4;
    if (textAt > endAt) return 0;
    const textBytes = load<u32>(textAt - 4);
    if (u64(textBytes) + 5 > u64(endAt - textAt)) return 0;
    const dataAt = textAt + textBytes + 5;
    const dataBytes = load<u32>(dataAt - 4);
    if (dataBytes > endAt - dataAt) return 0;
    // Kafka's clients fail on a name that is not text.
    const isText = (kindBytes === 0 || load<u8>(at) === STRING_KIND) && isUtf8(textAt, textBytes);
    const labelBytes = isText ? textBytes : 2 * textBytes;
    if (toAt) {
      const labelAt = writeNumber(toAt + written, labelBytes);
      if (isText) copy(labelAt, textAt, textBytes);
      else writeHex(labelAt, textAt, textBytes);
      writeField(labelAt + labelBytes, dataAt, dataBytes);
    }
    written += numberBytes(labelBytes) + labelBytes + numberBytes(dataBytes) + dataBytes;
    at = dataAt + dataBytes;
  }
  convertedCount = count;
  return written;
}

/** Returns the size of the Kafka record. It is written only if that is at most `roomBytes`. */
export function kafkaFromFrame(
  toAt: usize,
  roomBytes: usize,
  recordAt: usize,
  frameAt: usize,
  from: u32,
  offsetDelta: u32,
  timeDeltaMs: i64,
): usize {
  const payloadAt = frameAt + inline.always(frameHeaderBytes(from));
  const payloadBytes = load<i32>(frameAt + inline.always(lengthsAt(from)), 4);
  const userHeadersAt = payloadAt + payloadBytes;
  const userHeadersEndAt = userHeadersAt + load<u32>(frameAt + inline.always(lengthsAt(from)));
  const flags = from === FrameFormat.keyed ? load<u32>(frameAt, KeyedFrame.flagsAt) : 0;
  const valueLength = flags & FrameFlag.tombstone ? -1 : payloadBytes;
  const foundBytes = i32(inline.always(findKey(recordAt, frameAt, from)));
  const keyLength = foundBytes ? foundBytes : -1;
  const headersBytes =
    userHeadersEndAt > userHeadersAt ? writeKafkaHeaders(0, userHeadersAt, userHeadersEndAt, from) : 0;
  const count = headersBytes ? convertedCount : 0;
  const numbersBytes =
    inline.always(numberBytes(timeDeltaMs)) +
    inline.always(numberBytes(offsetDelta)) +
    inline.always(numberBytes(keyLength)) +
    inline.always(numberBytes(valueLength)) +
    inline.always(numberBytes(count));
  const bodyBytes = 1 + numbersBytes + foundBytes + payloadBytes + headersBytes;
  const bytes = inline.always(numberBytes(bodyBytes)) + bodyBytes;
  if (toAt === 0 || bytes > roomBytes) return bytes;

  let at = inline.always(writeNumber(toAt, bodyBytes));
  store<u8>(at, 0);
  at = inline.always(writeNumber(at + 1, timeDeltaMs));
  at = inline.always(writeNumber(at, offsetDelta));
  at = inline.always(writeField(at, foundKeyAt, keyLength));
  at = inline.always(writeField(at, payloadAt, valueLength));
  at = inline.always(writeNumber(at, count));
  if (count) writeKafkaHeaders(at, userHeadersAt, userHeadersEndAt, from);
  return bytes;
}

/** In front of `count` records that end at `endAt`, or of none, which moves a reader past a gap. */
export function writeKafkaHeader(
  at: usize,
  endAt: usize,
  offset: f64,
  span: u32,
  count: u32,
  leaderEpoch: i32,
  baseTimeMs: f64,
  maxTimeMs: f64,
): void {
  storeI64(at + KafkaBatch.baseOffsetAt, i64(offset));
  storeI32(at + KafkaBatch.leaderEpochAt, leaderEpoch);
  store<u8>(at, u8(KafkaBatch.magic), KafkaBatch.magicAt);
  store<u16>(at, 0, KafkaBatch.attributesAt);
  storeI32(at + KafkaBatch.lastOffsetDeltaAt, span - 1);
  storeI64(at + KafkaBatch.baseTimestampAt, i64(baseTimeMs));
  storeI64(at + KafkaBatch.maxTimestampAt, i64(maxTimeMs));
  store<i64>(at, -1, KafkaBatch.producerIdAt);
  store<i16>(at, -1, KafkaBatch.producerEpochAt);
  store<i32>(at, -1, KafkaBatch.firstSequenceAt);
  storeI32(at + KafkaBatch.countAt, count);
  sealKafkaBatch(at, endAt);
}
