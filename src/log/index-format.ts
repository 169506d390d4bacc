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
  sizeBytes: 36,
  version: 1,
} as const;

export const IndexEntry = {
  checksumAt: 0, // u32, CRC-32 of the rest, seeded with the segment's first offset plus the entry's number
  positionAt: 4, // u32
  offsetAt: 8, // u64
  timestampAt: 16, // u64
  sizeBytes: 24,
} as const;

/** Decoded entries lie in flat arrays of numbers, in this order. */
export const Field = { position: 0, offset: 1, timestamp: 2 } as const;
export type Field = (typeof Field)[keyof typeof Field];
export const FIELD_COUNT = 3;

/** A segment as it was at one moment. */
export interface Checkpoint {
  readonly nextOffset: number;
  readonly lastTimestamp: number;
  readonly sizeBytes: number;
  readonly entryCount: number;
  readonly nextEntryPosition: number;
}

function checksumOf(bytes: Uint8Array, at: number, size: number, seed: number): number {
  return crc32(bytes.subarray(at + 4, at + size), seed >>> 0);
}

export function encodeCheckpoint(checkpoint: Checkpoint, firstOffset: number): Buffer {
  const bytes = Buffer.allocUnsafe(IndexHeader.sizeBytes);
  const view = viewOf(bytes);
  view.setUint32(IndexHeader.versionAt, IndexHeader.version, true);
  writeU64(view, IndexHeader.nextOffsetAt, checkpoint.nextOffset);
  writeU64(view, IndexHeader.lastTimestampAt, checkpoint.lastTimestamp);
  view.setUint32(IndexHeader.sizeBytesAt, checkpoint.sizeBytes, true);
  view.setUint32(IndexHeader.entryCountAt, checkpoint.entryCount, true);
  view.setUint32(IndexHeader.nextEntryPositionAt, Math.min(checkpoint.nextEntryPosition, 2 ** 32 - 1), true);
  view.setUint32(IndexHeader.checksumAt, checksumOf(bytes, 0, bytes.length, firstOffset), true);
  return bytes;
}

export function decodeCheckpoint(bytes: Uint8Array, firstOffset: number): Checkpoint | undefined {
  if (bytes.length < IndexHeader.sizeBytes) return undefined;
  const view = viewOf(bytes);
  const checksum = checksumOf(bytes, 0, IndexHeader.sizeBytes, firstOffset);
  if (view.getUint32(IndexHeader.checksumAt, true) !== checksum) return undefined;
  if (view.getUint32(IndexHeader.versionAt, true) !== IndexHeader.version) return undefined;
  return {
    nextOffset: readU64(view, IndexHeader.nextOffsetAt),
    lastTimestamp: readU64(view, IndexHeader.lastTimestampAt),
    sizeBytes: view.getUint32(IndexHeader.sizeBytesAt, true),
    entryCount: view.getUint32(IndexHeader.entryCountAt, true),
    nextEntryPosition: view.getUint32(IndexHeader.nextEntryPositionAt, true),
  };
}

export function entryPosition(entry: number): number {
  return IndexHeader.sizeBytes + entry * IndexEntry.sizeBytes;
}

/** `seed` is that of the first entry. */
export function encodeIndexEntries(values: readonly number[], count: number, seed: number): Buffer {
  const bytes = Buffer.allocUnsafe(count * IndexEntry.sizeBytes);
  const view = viewOf(bytes);
  for (let entry = 0; entry < count; entry++) {
    const at = entry * IndexEntry.sizeBytes;
    const from = entry * FIELD_COUNT;
    view.setUint32(at + IndexEntry.positionAt, values[from + Field.position] as number, true);
    writeU64(view, at + IndexEntry.offsetAt, values[from + Field.offset] as number);
    writeU64(view, at + IndexEntry.timestampAt, values[from + Field.timestamp] as number);
    view.setUint32(at, checksumOf(bytes, at, IndexEntry.sizeBytes, seed + entry), true);
  }
  return bytes;
}

/** Undefined if any of them is missing or bad. */
export function decodeIndexEntries(bytes: Uint8Array, count: number, seed: number): Float64Array | undefined {
  if (bytes.length < count * IndexEntry.sizeBytes) return undefined;
  const view = viewOf(bytes);
  const values = new Float64Array(count * FIELD_COUNT);
  for (let entry = 0; entry < count; entry++) {
    const at = entry * IndexEntry.sizeBytes;
    if (view.getUint32(at, true) !== checksumOf(bytes, at, IndexEntry.sizeBytes, seed + entry))
      return undefined;
    const to = entry * FIELD_COUNT;
    values[to + Field.position] = view.getUint32(at + IndexEntry.positionAt, true);
    values[to + Field.offset] = readU64(view, at + IndexEntry.offsetAt);
    values[to + Field.timestamp] = readU64(view, at + IndexEntry.timestampAt);
  }
  return values;
}
