/** Reads a record's header, of either version. It works on packed records too, and checks nothing. */
import { readU64, writeU64 } from '../base/integers.js';
import { FrameFormat, KafkaBatch, RecordHeader, RecordHeaderV2, RecordKind } from './layouts.js';

/** What must be in memory before a header of unknown version is checked, unless its file ends sooner. */
export const MAX_RECORD_HEADER_BYTES = RecordHeaderV2.sizeBytes;

export function isVersion2(view: DataView, at: number): boolean {
  return view.getUint8(at + RecordHeader.versionAt) === RecordHeaderV2.version;
}

export function recordHeaderBytes(view: DataView, at: number): number {
  return isVersion2(view, at) ? RecordHeaderV2.sizeBytes : RecordHeader.sizeBytes;
}

/** How many offsets it covers. */
export function recordSpan(view: DataView, at: number): number {
  return view.getUint32(at + RecordHeader.spanAt, true);
}

/** How many messages it holds. */
export function recordCount(view: DataView, at: number): number {
  return view.getUint32(at + (isVersion2(view, at) ? RecordHeaderV2.countAt : RecordHeader.spanAt), true);
}

export function isControlRecord(view: DataView, at: number): boolean {
  return isVersion2(view, at) && view.getUint8(at + RecordHeaderV2.kindAt) === RecordKind.control;
}

export function isKafkaRecord(view: DataView, at: number): boolean {
  return view.getUint8(at + RecordHeader.frameFormatAt) === FrameFormat.kafka;
}

/** The latest time that a producer gave its messages. Version 1 states only the time that their deltas count from. */
export function recordOriginTimestamp(view: DataView, at: number): number {
  const field = isVersion2(view, at) ? RecordHeaderV2.maxOriginTimestampAt : RecordHeader.originTimestampAt;
  return readU64(view, at + field);
}

/** Where a plain record's frames start, or the records of its Kafka batch. */
export function framesOf(view: DataView, at: number): number {
  if (!isVersion2(view, at)) return at + RecordHeader.sizeBytes;
  if (isKafkaRecord(view, at)) return at + RecordHeaderV2.sizeBytes + KafkaBatch.sizeBytes;
  const keysBytes =
    view.getUint8(at + RecordHeaderV2.routingKeyBytesAt) +
    view.getUint8(at + RecordHeaderV2.keyHeaderBytesAt);
  return at + RecordHeaderV2.sizeBytes + keysBytes;
}

export interface Gap {
  readonly firstOffset: number;
  readonly span: number;
  readonly timestamp: number;
}

/** Writes a record of no messages, `RecordHeaderV2.sizeBytes` long. Its header is left unsealed, as `admit` leaves one. */
export function writeGapRecord(view: DataView, at: number, { firstOffset, span, timestamp }: Gap): void {
  for (let done = 0; done < RecordHeaderV2.sizeBytes; done += 4) view.setUint32(at + done, 0);
  view.setUint8(at + RecordHeader.versionAt, RecordHeaderV2.version);
  view.setUint8(at + RecordHeader.frameFormatAt, FrameFormat.keyed);
  view.setUint32(at + RecordHeader.recordBytesAt, RecordHeaderV2.sizeBytes, true);
  writeU64(view, at + RecordHeader.firstOffsetAt, firstOffset);
  view.setUint32(at + RecordHeader.spanAt, span, true);
  writeU64(view, at + RecordHeader.timestampAt, timestamp);
}
