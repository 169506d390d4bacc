import { crc32 } from 'node:zlib';
import { readU64, viewOf, writeU64 } from '../base/integers.js';

/** An index file is this header, then entries. Both describe only bytes that had been synced. */
export const IndexHeader = {
  checksumAt: 0, // u32, CRC-32 of the rest, seeded with the segment's first offset
  versionAt: 4, // u32
  nextOffsetAt: 8, // u64
  lastTimestampAt: 16, // u64
  sizeBytesAt: 24, // u32, of the segment
  entryCountAt: 28, // u32
  nextEntryPositionAt: 32, // u32, the first record from here on gets an entry
  gapCountAt: 36, // u64
  producerTimeAt: 44, // u64
  sizeBytes: 52,
} as const;

/** Its gap count and producers' time are those of the segment's records in front of it. */
const IndexEntry = {
  checksumAt: 0, // u32, CRC-32 of the rest, seeded with the segment's first offset plus the entry's number
  positionAt: 4, // u32
  offsetAt: 8, // u64
  timestampAt: 16, // u64
  gapCountAt: 24, // u64
  producerTimeAt: 32, // u64
  sizeBytes: 40,
} as const;

/** Version 1 ends both parts before their gap count. It is for segments that have no gaps and no known producers' time. */
const SIZES = {
  1: { headerBytes: IndexHeader.gapCountAt, entryBytes: IndexEntry.gapCountAt },
  2: { headerBytes: IndexHeader.sizeBytes, entryBytes: IndexEntry.sizeBytes },
} as const;
export type IndexVersion = keyof typeof SIZES;

/** Stands for the producers' largest time where a record does not state it, as any time may be there. */
export const UNKNOWN_TIME = Number.POSITIVE_INFINITY;

/** Decoded entries lie in flat arrays of numbers, in this order. */
export const Field = { position: 0, offset: 1, timestamp: 2, gapCount: 3, producerTime: 4 } as const;
export type Field = (typeof Field)[keyof typeof Field];
export const FIELD_COUNT = 5;

/** A segment as it was at one moment. */
export interface Checkpoint {
  readonly nextOffset: number;
  readonly lastTimestamp: number;
  readonly sizeBytes: number;
  readonly entryCount: number;
  readonly nextEntryPosition: number;
  /** How many of its offsets hold no message. */
  readonly gapCount: number;
  /** The largest time that a producer gave one of its messages. */
  readonly producerTime: number;
}

function checksumOf(bytes: Uint8Array, at: number, size: number, seed: number): number {
  return crc32(bytes.subarray(at + 4, at + size), seed >>> 0);
}

export function encodeCheckpoint(checkpoint: Checkpoint, firstOffset: number, version: IndexVersion): Buffer {
  const bytes = Buffer.allocUnsafe(SIZES[version].headerBytes);
  const view = viewOf(bytes);
  view.setUint32(IndexHeader.versionAt, version, true);
  writeU64(view, IndexHeader.nextOffsetAt, checkpoint.nextOffset);
  writeU64(view, IndexHeader.lastTimestampAt, checkpoint.lastTimestamp);
  view.setUint32(IndexHeader.sizeBytesAt, checkpoint.sizeBytes, true);
  view.setUint32(IndexHeader.entryCountAt, checkpoint.entryCount, true);
  view.setUint32(IndexHeader.nextEntryPositionAt, Math.min(checkpoint.nextEntryPosition, 2 ** 32 - 1), true);
  if (version === 2) {
    writeU64(view, IndexHeader.gapCountAt, checkpoint.gapCount);
    writeU64(view, IndexHeader.producerTimeAt, checkpoint.producerTime);
  }
  view.setUint32(IndexHeader.checksumAt, checksumOf(bytes, 0, bytes.length, firstOffset), true);
  return bytes;
}

/** `bytes` are the file's first `IndexHeader.sizeBytes`, or all that it has. */
export function decodeCheckpoint(
  bytes: Uint8Array,
  firstOffset: number,
): (Checkpoint & { readonly version: IndexVersion }) | undefined {
  if (bytes.length < SIZES[1].headerBytes) return undefined;
  const view = viewOf(bytes);
  const version = view.getUint32(IndexHeader.versionAt, true);
  if ((version !== 1 && version !== 2) || bytes.length < SIZES[version].headerBytes) return undefined;
  const checksum = checksumOf(bytes, 0, SIZES[version].headerBytes, firstOffset);
  if (view.getUint32(IndexHeader.checksumAt, true) !== checksum) return undefined;
  const sizeBytes = view.getUint32(IndexHeader.sizeBytesAt, true);
  const unstatedTime = sizeBytes === 0 ? 0 : UNKNOWN_TIME;
  return {
    version,
    nextOffset: readU64(view, IndexHeader.nextOffsetAt),
    lastTimestamp: readU64(view, IndexHeader.lastTimestampAt),
    sizeBytes,
    entryCount: view.getUint32(IndexHeader.entryCountAt, true),
    nextEntryPosition: view.getUint32(IndexHeader.nextEntryPositionAt, true),
    gapCount: version === 1 ? 0 : readU64(view, IndexHeader.gapCountAt),
    producerTime: version === 1 ? unstatedTime : readU64(view, IndexHeader.producerTimeAt),
  };
}

export function entryPosition(entry: number, version: IndexVersion): number {
  return SIZES[version].headerBytes + entry * SIZES[version].entryBytes;
}

/** `seed` is that of the first entry. */
export function encodeIndexEntries(
  values: readonly number[],
  count: number,
  seed: number,
  version: IndexVersion,
): Buffer {
  const { entryBytes } = SIZES[version];
  const bytes = Buffer.allocUnsafe(count * entryBytes);
  const view = viewOf(bytes);
  for (let entry = 0; entry < count; entry++) {
    const at = entry * entryBytes;
    const from = entry * FIELD_COUNT;
    view.setUint32(at + IndexEntry.positionAt, values[from + Field.position] as number, true);
    writeU64(view, at + IndexEntry.offsetAt, values[from + Field.offset] as number);
    writeU64(view, at + IndexEntry.timestampAt, values[from + Field.timestamp] as number);
    if (version === 2) {
      writeU64(view, at + IndexEntry.gapCountAt, values[from + Field.gapCount] as number);
      writeU64(view, at + IndexEntry.producerTimeAt, values[from + Field.producerTime] as number);
    }
    view.setUint32(at, checksumOf(bytes, at, entryBytes, seed + entry), true);
  }
  return bytes;
}

/** Undefined if any of them is missing or bad. */
export function decodeIndexEntries(
  bytes: Uint8Array,
  count: number,
  seed: number,
  version: IndexVersion,
): Float64Array | undefined {
  const { entryBytes } = SIZES[version];
  if (bytes.length < count * entryBytes) return undefined;
  const view = viewOf(bytes);
  const values = new Float64Array(count * FIELD_COUNT);
  for (let entry = 0; entry < count; entry++) {
    const at = entry * entryBytes;
    if (view.getUint32(at, true) !== checksumOf(bytes, at, entryBytes, seed + entry)) return undefined;
    const to = entry * FIELD_COUNT;
    values[to + Field.position] = view.getUint32(at + IndexEntry.positionAt, true);
    values[to + Field.offset] = readU64(view, at + IndexEntry.offsetAt);
    values[to + Field.timestamp] = readU64(view, at + IndexEntry.timestampAt);
    values[to + Field.gapCount] = version === 1 ? 0 : readU64(view, at + IndexEntry.gapCountAt);
    values[to + Field.producerTime] =
      version === 1 ? UNKNOWN_TIME : readU64(view, at + IndexEntry.producerTimeAt);
  }
  return values;
}
