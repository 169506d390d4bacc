import {
  BatchedFrame,
  ClassicFrame,
  FrameFormat,
  KafkaBatch,
  KeyedFrame,
  LegacyFrame,
  RecordHeader,
  RecordHeaderV2,
} from '../layouts';

/** Keyed frames are batched ones too. */
export function isBatched(format: u32): bool {
  return format === FrameFormat.batched || format === FrameFormat.keyed;
}

export function frameHeaderBytes(format: u32): usize {
  return inline.always(isBatched(format))
    ? BatchedFrame.sizeBytes
    : format === FrameFormat.legacy
      ? LegacyFrame.sizeBytes
      : ClassicFrame.sizeBytes;
}

/** Where a frame keeps two u32: the length of its user headers, then of its payload. */
export function lengthsAt(format: u32): usize {
  return inline.always(isBatched(format)) ? BatchedFrame.userHeadersBytesAt : ClassicFrame.userHeadersBytesAt;
}

export function ownKeyBytes(frameAt: usize, format: u32): usize {
  return format === FrameFormat.keyed ? load<u32>(frameAt, KeyedFrame.keyBytesAt) : 0;
}

/** The size of a frame that has been checked. */
export function frameBytes(frameAt: usize, format: u32): usize {
  const at = frameAt + inline.always(lengthsAt(format));
  const bodyBytes = load<u32>(at) + load<u32>(at, 4) + inline.always(ownKeyBytes(frameAt, format));
  return inline.always(frameHeaderBytes(format)) + bodyBytes;
}

/** The size of an untrusted frame, or 0 if it does not end by `endAt`. */
export function boundedFrameBytes(frameAt: usize, endAt: usize, format: u32): usize {
  const headerBytes = inline.always(frameHeaderBytes(format));
  if (endAt - frameAt < headerBytes) return 0;
  const at = frameAt + inline.always(lengthsAt(format));
  const keyBytes = inline.always(ownKeyBytes(frameAt, format));
  const bytes = u64(headerBytes) + u64(load<u32>(at)) + u64(load<u32>(at, 4)) + u64(keyBytes);
  return bytes > u64(endAt - frameAt) ? 0 : usize(bytes);
}

export function isVersion2(recordAt: usize): bool {
  return load<u8>(recordAt, RecordHeader.versionAt) === u8(RecordHeaderV2.version);
}

export function formatOf(recordAt: usize): u32 {
  return load<u8>(recordAt, RecordHeader.frameFormatAt);
}

export function recordEnd(recordAt: usize): usize {
  return recordAt + load<u32>(recordAt, RecordHeader.recordBytesAt);
}

export function recordCount(recordAt: usize): u32 {
  return isVersion2(recordAt)
    ? load<u32>(recordAt, RecordHeaderV2.countAt)
    : load<u32>(recordAt, RecordHeader.spanAt);
}

/** Of the routing key and the key header's name, which all of a record's messages share. */
export function sharedKeysBytes(recordAt: usize): usize {
  if (!isVersion2(recordAt)) return 0;
  return (
    usize(load<u8>(recordAt, RecordHeaderV2.routingKeyBytesAt)) +
    usize(load<u8>(recordAt, RecordHeaderV2.keyHeaderBytesAt))
  );
}

/** Or where the records of its Kafka batch start. */
export function framesOf(recordAt: usize): usize {
  if (!isVersion2(recordAt)) return recordAt + RecordHeader.sizeBytes;
  const frontBytes =
    formatOf(recordAt) === FrameFormat.kafka ? KafkaBatch.sizeBytes : sharedKeysBytes(recordAt);
  return recordAt + RecordHeaderV2.sizeBytes + frontBytes;
}

export function offsetOf(recordAt: usize, frameAt: usize, format: u32): u64 {
  return inline.always(isBatched(format))
    ? load<u64>(recordAt, RecordHeader.firstOffsetAt) + load<u32>(frameAt, BatchedFrame.offsetDeltaAt)
    : load<u64>(frameAt, ClassicFrame.offsetAt);
}

export function originOf(recordAt: usize, frameAt: usize, format: u32): u64 {
  return inline.always(isBatched(format))
    ? load<u64>(recordAt, RecordHeader.originTimestampAt) + load<u32>(frameAt, BatchedFrame.originDeltaAt)
    : load<u64>(frameAt, ClassicFrame.originTimestampAt);
}
