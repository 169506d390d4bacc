/**
 * The byte layouts that the kernel walks. All integers are little-endian. The kernel's own source imports this
 * file too: scripts/build-kernel.js gives it each number as a constant.
 */

/** How the messages of a batch are laid out. Stored in records, so the numbers never change. */
export const FrameFormat = {
  /** 48-byte frame header, inside a batch: Iggy 0.9 and later. */
  batched: 1,
  /** 64-byte message header: Iggy 0.7 and 0.8. */
  classic: 2,
  /** 56-byte message header, and user-header keys without a kind byte: Iggy 0.6. */
  legacy: 3,
  /** Batched frames that may have a key, no payload, or wide headers: Galgo's own clients. */
  keyed: 4,
  /** One record batch of Kafka's, whole. */
  kafka: 5,
} as const;
export type FrameFormat = (typeof FrameFormat)[keyof typeof FrameFormat];

/**
 * A stored record is this header, then the message frames as the client sent them. In version 1 they have no keys, and
 * there is one for each offset of the span.
 */
export const RecordHeader = {
  headerChecksumAt: 0, // u64, XXH3-64 of the rest of the header
  versionAt: 8, // u8
  frameFormatAt: 9, // u8
  flagsAt: 10, // u16, for compression and encryption; zero means plain frames
  recordBytesAt: 12, // u32, header included
  firstOffsetAt: 16, // u64
  spanAt: 24, // u32, how many offsets it covers; the next record starts where it ends
  leaderEpochAt: 28, // u32, the ordinal of the partition's epoch
  timestampAt: 32, // u64, microseconds since the Unix epoch, by the broker's clock
  originTimestampAt: 40, // u64, what batched frames' origin deltas count from
  bodyChecksumAt: 48, // u64, a fold of the frames' own checksums
  producerIdAt: 56, // u64, zero unless the batch is idempotent
  firstSequenceAt: 64, // u32
  producerEpochAt: 68, // u16, then two zero bytes
  positionAt: 72, // u32, where the record starts in its segment
  syncedBytesAt: 76, // u32, how much of the segment was known to be on disk when it was written
  sizeBytes: 80,
  version: 1,
} as const;

/**
 * Version 2 has a longer header, all of it under the header's checksum. Its body is the routing key, the name of the
 * header that holds keys, and then frames in the order of their offsets, which may have gaps. The body's checksum
 * folds the hash of those two fields, if there is either, before the frames' own.
 */
export const RecordHeaderV2 = {
  countAt: 80, // u32, how many frames it holds: zero up to the span
  kindAt: 84, // u8
  routingKeyBytesAt: 85, // u8
  keyHeaderBytesAt: 86, // u8, then a zero byte
  maxOriginTimestampAt: 88, // u64, the latest time that a producer gave one of its messages, or zero
  sizeBytes: 96,
  version: 2,
} as const;

export const RecordKind = {
  messages: 0,
  /** Its count is zero and its body is opaque, with an XXH3-64 as its checksum. Readers pass over it. */
  control: 1,
} as const;

/** The wire's header in front of batched frames. */
export const BatchHeader = {
  partitionAt: 0, // u64
  baseOffsetAt: 8, // u64
  baseTimestampAt: 16, // u64
  originTimestampAt: 24, // u64
  batchBytesAt: 32, // u64, header included
  checksumAt: 40, // u64
  countAt: 48, // u32
  idempotentAt: 52, // u8
  producerIdAt: 56, // u64
  producerEpochAt: 64, // u16
  firstSequenceAt: 68, // u32
  reservedAt: 72, // zeros, to the end
  sizeBytes: 256,
} as const;

/** The header of a batched frame; payload and user headers follow. */
export const BatchedFrame = {
  checksumAt: 0, // u64, XXH3-64 of the rest of the frame
  idAt: 8, // u128
  offsetDeltaAt: 24, // u32
  originDeltaAt: 28, // u32
  userHeadersBytesAt: 32, // u32
  payloadBytesAt: 36, // u32, then eight zero bytes
  sizeBytes: 48,
} as const;

/** A batched frame that uses its last eight bytes. Payload, user headers and key follow, in that order. */
export const KeyedFrame = {
  ...BatchedFrame,
  keyBytesAt: 40, // u32, zero if it has no key of its own
  flagsAt: 44, // u32
} as const;

export const FrameFlag = {
  /** It deletes its key, and has no payload. */
  tombstone: 1,
  /** A user header's value is empty or longer than Iggy allows. */
  wideHeaders: 2,
} as const;

/** The header of a classic message. A legacy one ends before `reservedAt`. */
export const ClassicFrame = {
  checksumAt: 0, // u64
  idAt: 8, // u128
  offsetAt: 24, // u64
  timestampAt: 32, // u64
  originTimestampAt: 40, // u64
  userHeadersBytesAt: 48, // u32
  payloadBytesAt: 52, // u32
  reservedAt: 56, // u64, zero
  sizeBytes: 64,
} as const;

export const LegacyFrame = { ...ClassicFrame, sizeBytes: ClassicFrame.reservedAt } as const;

/** The header of Kafka's record batch, which is big-endian. Its records follow, perhaps compressed. */
export const KafkaBatch = {
  baseOffsetAt: 0, // i64
  lengthAt: 8, // i32, of all that follows it
  leaderEpochAt: 12, // i32
  magicAt: 16, // u8
  checksumAt: 17, // u32, CRC-32C of all that follows it
  attributesAt: 21, // u16
  lastOffsetDeltaAt: 23, // i32
  baseTimestampAt: 27, // i64, milliseconds since the Unix epoch
  maxTimestampAt: 35, // i64
  producerIdAt: 43, // i64, negative unless the batch is idempotent
  producerEpochAt: 51, // i16
  firstSequenceAt: 53, // i32
  countAt: 57, // i32
  sizeBytes: 61,
  magic: 2,
  /** Of the attributes. The other bits are the broker's to set, or mark a transaction. */
  codecMask: 7,
} as const;

export const KafkaCodec = { none: 0, gzip: 1, snappy: 2, lz4: 3, zstd: 4 } as const;

/** A classic send has one for each message, in front of them all. */
export const ClassicIndexEntry = {
  endAt: 4, // u32, where the message ends
  sizeBytes: 16,
} as const;

/** Every format starts a frame with its checksum and its id, and has the two lengths side by side. */
export const FRAME_HEADERS = {
  [FrameFormat.batched]: BatchedFrame,
  [FrameFormat.classic]: ClassicFrame,
  [FrameFormat.legacy]: LegacyFrame,
  [FrameFormat.keyed]: KeyedFrame,
  /** What its messages become for other readers. */
  [FrameFormat.kafka]: KeyedFrame,
} as const;

/** Why `admit` turned a send down. */
export const Refusal = {
  wrongCount: -1,
  wrongSize: -2,
  wrongMessageChecksum: -3,
  wrongBatchChecksum: -4,
  payloadTooBig: -5,
  userHeadersTooBig: -6,
  reservedBytesSet: -7,
  wrongOffsetDelta: -8,
  keyTooBig: -9,
  badTombstone: -10,
  keyRequired: -11,
  oldKafkaBatch: -12,
  notOneKafkaBatch: -13,
  badKafkaAttributes: -14,
  badKafkaProducer: -15,
  badKafkaRecord: -16,
  badCompression: -17,
  inflatesTooFar: -18,
} as const;

/** What passes through a kernel's scratch, apart from the batch checksum's work. */
export const Scratch = {
  replyCountAt: 0, // u32
  replyBytesAt: 4, // u32
  scannedOffsetAt: 8, // f64, as are the next two
  firstOffsetAt: 16,
  nextOffsetAt: 24,
  compressedAt: 32, // u32
  crossesProtocolsAt: 36, // u8
  messageOffsetAt: 40, // f64, as is the next
  messageTimestampAt: 48,
  /** CRC-32C's 1,040 bytes, where the batch checksum works too. */
  foldAt: 192,
  batchHeaderAt: 1472, // as far as its count
  keyHeaderAt: 1536,
  routingKeyAt: 1792,
  sizeBytes: 2048,
} as const;

export const MAX_PAYLOAD_BYTES = 64_000_000;
export const MAX_USER_HEADERS_BYTES = 100_000;
export const MAX_KEY_BYTES = 65_535;
/** Of the records in a compressed batch of Kafka's. Readers inflate what is stored, so it must never be lowered. */
export const MAX_INFLATED_BYTES = 16 * 1024 * 1024;
export const ZSTD_WORK_BYTES = 144 * 1024;
/** Of the name that the topic option `key_header` gives. */
export const MAX_KEY_HEADER_BYTES = 64;
/** Iggy's limit for a user header's name and for its value. Neither may be empty there. */
export const MAX_HEADER_FIELD_BYTES = 255;

/** What compaction finds out about a message. The higher it is, the sooner the message goes. */
export const Verdict = {
  /** The last of its key, or without one. */
  last: 0,
  lastTombstone: 1,
  superseded: 2,
  /** With a bucket's number added: not known until that bucket has been through the table. */
  inFirstBucket: 3,
} as const;

/** How compaction sorts keys. The list has room for the longest. */
export const KeyRouting = { listBytes: 128 * 1024, bucketCount: 64, slotBytes: 8 } as const;
