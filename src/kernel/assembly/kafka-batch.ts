// Checks a Kafka batch and makes it a record where it lies, and thins one for compaction.

import {
  FrameFormat,
  KafkaBatch,
  KafkaCodec,
  MAX_KEY_BYTES,
  MAX_PAYLOAD_BYTES,
  RecordHeader,
  RecordHeaderV2,
  Refusal,
  Scratch,
} from '../layouts';
import { framesOf, recordCount, recordEnd } from './frames';
import {
  asOrigin,
  batchOf,
  checksumOfBatch,
  codecOf,
  headerCount,
  headersAt,
  isUtf8,
  keyBytes,
  loadI32,
  loadI64,
  nameAt,
  nameBytes,
  offsetDelta,
  readHeader,
  readRecord,
  sealKafkaBatch,
  storeI32,
  storeI64,
  timeOfRecord,
  valueBytes,
} from './kafka-records';
import { clear, moveDown, scratchAt } from './memory';
import { sealBody } from './record';

function headersAreWellFormed(endAt: usize): bool {
  let at = headersAt;
  for (let left = headerCount; left > 0; left--) {
    at = readHeader(at, endAt);
    if (at === 0 || !isUtf8(nameAt, nameBytes)) return false;
  }
  return at === endAt;
}

/** Checks a new batch that is not compressed, and notes its latest time. Returns zero, or a refusal. */
export function checkKafkaRecords(recordAt: usize, requiresKeys: bool): i32 {
  const batchEndAt = recordEnd(recordAt);
  const count = recordCount(recordAt);
  let latestMs: i64 = 0;
  let at = framesOf(recordAt);
  for (let index: u32 = 0; index < count; index++) {
    at = inline.always(readRecord(at, batchEndAt));
    if (at === 0 || (headerCount ? !headersAreWellFormed(at) : headersAt !== at))
      return Refusal.badKafkaRecord;
    if (offsetDelta !== index) return Refusal.badKafkaRecord;
    if (keyBytes > i32(MAX_KEY_BYTES)) return Refusal.keyTooBig;
    if (valueBytes > i32(MAX_PAYLOAD_BYTES)) return Refusal.payloadTooBig;
    if (requiresKeys && keyBytes < 0) return Refusal.keyRequired;
    latestMs = max<i64>(latestMs, inline.always(timeOfRecord(recordAt)));
  }
  store<u64>(recordAt, asOrigin(latestMs), RecordHeaderV2.maxOriginTimestampAt);
  return at === batchEndAt ? 0 : Refusal.badKafkaRecord;
}

function checkBatchHeader(batchAt: usize, endAt: usize, count: u32): i32 {
  const bytes = endAt - batchAt;
  if (bytes > KafkaBatch.magicAt && load<u8>(batchAt, KafkaBatch.magicAt) !== u8(KafkaBatch.magic))
    return Refusal.oldKafkaBatch;
  if (bytes < KafkaBatch.sizeBytes) return Refusal.notOneKafkaBatch;
  if (usize(loadI32(batchAt + KafkaBatch.lengthAt)) !== bytes - KafkaBatch.leaderEpochAt)
    return Refusal.notOneKafkaBatch;
  if (loadI32(batchAt + KafkaBatch.checksumAt) !== checksumOfBatch(batchAt, endAt))
    return Refusal.wrongBatchChecksum;
  if (bswap<u16>(load<u16>(batchAt, KafkaBatch.attributesAt)) > u16(KafkaCodec.zstd))
    return Refusal.badKafkaAttributes;
  if (i32(count) <= 0 || loadI32(batchAt + KafkaBatch.countAt) !== i32(count)) return Refusal.wrongCount;
  if (loadI32(batchAt + KafkaBatch.lastOffsetDeltaAt) !== i32(count - 1)) return Refusal.wrongCount;
  const signs = load<i8>(batchAt, KafkaBatch.producerEpochAt) | load<i8>(batchAt, KafkaBatch.firstSequenceAt);
  return load<i8>(batchAt, KafkaBatch.producerIdAt) >= 0 && signs < 0 ? Refusal.badKafkaProducer : 0;
}

/** Returns the record's position, or a refusal. The records of a compressed batch are left unchecked. */
export function admitKafka(
  batchAt: usize,
  endAt: usize,
  count: u32,
  offset: f64,
  time: f64,
  requiresKeys: bool,
): i32 {
  let refusal = checkBatchHeader(batchAt, endAt, count);
  if (refusal) return refusal;
  const recordAt = batchAt - RecordHeaderV2.sizeBytes;
  clear(recordAt, RecordHeaderV2.sizeBytes);
  store<u8>(recordAt, u8(RecordHeaderV2.version), RecordHeader.versionAt);
  store<u8>(recordAt, u8(FrameFormat.kafka), RecordHeader.frameFormatAt);
  store<u32>(recordAt, u32(endAt - recordAt), RecordHeader.recordBytesAt);
  store<u64>(recordAt, u64(offset), RecordHeader.firstOffsetAt);
  store<u32>(recordAt, count, RecordHeader.spanAt);
  store<u32>(recordAt, count, RecordHeaderV2.countAt);
  store<u64>(recordAt, u64(time), RecordHeader.timestampAt);
  const producerId = loadI64(batchAt + KafkaBatch.producerIdAt);
  if (producerId >= 0) {
    // To Kafka, zero is an id like any other.
    store<i64>(recordAt, producerId | i64.MIN_VALUE, RecordHeader.producerIdAt);
    store<i32>(recordAt, loadI32(batchAt + KafkaBatch.firstSequenceAt), RecordHeader.firstSequenceAt);
    store<u16>(
      recordAt,
      bswap<u16>(load<u16>(batchAt, KafkaBatch.producerEpochAt)),
      RecordHeader.producerEpochAt,
    );
  }
  if (codecOf(recordAt) === KafkaCodec.none) refusal = checkKafkaRecords(recordAt, requiresKeys);
  if (refusal) return refusal;
  storeI64(batchAt + KafkaBatch.baseOffsetAt, i64(offset));
  sealBody(recordAt);
  return i32(recordAt);
}

/** Puts the offset and the time of the Kafka record at `at` in scratch. Returns its end, or 0 if there is none. */
export function describeKafkaRecord(recordAt: usize, at: usize): usize {
  const nextAt = readRecord(at, recordEnd(recordAt));
  store<f64>(
    scratchAt,
    f64(load<u64>(recordAt, RecordHeader.firstOffsetAt) + offsetDelta),
    Scratch.messageOffsetAt,
  );
  store<f64>(scratchAt, f64(asOrigin(timeOfRecord(recordAt))), Scratch.messageTimestampAt);
  return nextAt;
}

/** Of the record that was last described. */
export function lacksKafkaKey(): bool {
  return keyBytes < 0;
}

/** As `dropFrames`. The batch keeps its first and last offsets and its producer, as when Kafka compacts it. */
export function dropKafkaRecords(recordAt: usize, fatesAt: usize): void {
  const endAt = recordEnd(recordAt);
  let keptEndAt = framesOf(recordAt);
  let keptCount: u32 = 0;
  let latestMs: i64 = -1;
  for (let at = keptEndAt, fateAt = fatesAt; at < endAt; fateAt++) {
    const nextAt = readRecord(at, endAt);
    if (nextAt === 0) unreachable();
    if (load<u8>(fateAt) === 0) {
      moveDown(keptEndAt, at, nextAt - at);
      keptEndAt += nextAt - at;
      keptCount++;
      latestMs = max<i64>(latestMs, timeOfRecord(recordAt));
    }
    at = nextAt;
  }
  const batchAt = batchOf(recordAt);
  storeI32(batchAt + KafkaBatch.countAt, i32(keptCount));
  storeI64(batchAt + KafkaBatch.maxTimestampAt, latestMs);
  sealKafkaBatch(batchAt, keptEndAt);
  store<u32>(recordAt, u32(keptEndAt - recordAt), RecordHeader.recordBytesAt);
  store<u32>(recordAt, keptCount, RecordHeaderV2.countAt);
  store<u64>(recordAt, asOrigin(latestMs), RecordHeaderV2.maxOriginTimestampAt);
  sealBody(recordAt);
}
