import { crc32 } from 'node:zlib';
import { LogError } from './errors.js';

/** Little-endian. Every version keeps these fields where they are. */
export const JournalHeader = {
  checksumAt: 0, // u32, CRC-32 of the rest of the header
  magicAt: 4, // "GJNL"
  versionAt: 8, // u32
  snapshotEndAt: 12, // u32, bytes that were on disk before the file got its name
  sizeBytes: 16,
  magic: 0x4c4e4a47,
  version: 1,
} as const;

/** An entry without a payload is a mark: it only says how much has been synced. */
export const JournalEntry = {
  checksumAt: 0, // u32, CRC-32 of the rest of the entry, payload included
  positionAt: 4, // u32, where the entry starts
  payloadBytesAt: 8, // u32
  syncedBytesAt: 12, // u32, how much of the file was known to be on disk when it was written
  sizeBytes: 16,
} as const;

export interface JournalContent {
  /** Views of the bytes that were parsed. */
  readonly entries: Buffer[];
  /** Where what is worth keeping ends; a torn tail follows. */
  readonly endPosition: number;
  /** Positions of bad bytes that had once been synced. */
  readonly damage: number[];
  /** Whether the file itself says that every entry has been synced. */
  readonly isSynced: boolean;
}

export function encodeJournalHeader(snapshotEnd: number): Buffer {
  const header = Buffer.alloc(JournalHeader.sizeBytes);
  header.writeUInt32LE(JournalHeader.magic, JournalHeader.magicAt);
  header.writeUInt32LE(JournalHeader.version, JournalHeader.versionAt);
  header.writeUInt32LE(snapshotEnd, JournalHeader.snapshotEndAt);
  header.writeUInt32LE(crc32(header.subarray(JournalHeader.magicAt)), JournalHeader.checksumAt);
  return header;
}

export function encodeEntry(payload: Uint8Array, position: number, syncedBytes: number): Buffer {
  const entry = Buffer.allocUnsafe(JournalEntry.sizeBytes + payload.length);
  entry.writeUInt32LE(position, JournalEntry.positionAt);
  entry.writeUInt32LE(payload.length, JournalEntry.payloadBytesAt);
  entry.writeUInt32LE(syncedBytes, JournalEntry.syncedBytesAt);
  entry.set(payload, JournalEntry.sizeBytes);
  entry.writeUInt32LE(crc32(entry.subarray(JournalEntry.positionAt)), JournalEntry.checksumAt);
  return entry;
}

export function encodeEntries(payloads: readonly Uint8Array[], position: number, areSynced: boolean): Buffer {
  let next = position;
  return Buffer.concat(
    payloads.map((payload) => {
      const entry = encodeEntry(payload, next, areSynced ? next : position);
      next += entry.length;
      return entry;
    }),
  );
}

export function encodeSnapshot(payloads: readonly Uint8Array[]): Buffer {
  const entries = encodeEntries(payloads, JournalHeader.sizeBytes, true);
  return Buffer.concat([encodeJournalHeader(JournalHeader.sizeBytes + entries.length), entries]);
}

/** The snapshot's end, or undefined if the header is bad. */
export function readJournalHeader(bytes: Buffer, path: string): number | undefined {
  if (bytes.length < JournalHeader.sizeBytes) return undefined;
  const checksum = crc32(bytes.subarray(JournalHeader.magicAt, JournalHeader.sizeBytes));
  if (bytes.readUInt32LE(JournalHeader.checksumAt) !== checksum) return undefined;
  if (bytes.readUInt32LE(JournalHeader.magicAt) !== JournalHeader.magic) return undefined;
  const version = bytes.readUInt32LE(JournalHeader.versionAt);
  if (version > JournalHeader.version) {
    const message = `${path} has format ${version}, and this release reads up to ${JournalHeader.version}.`;
    throw new LogError('TOO_NEW', message, { file: path });
  }
  return bytes.readUInt32LE(JournalHeader.snapshotEndAt);
}

/** Calls `visit` for each valid entry in `bytes`, which start at `position` in their file. */
export function forEachEntry(
  bytes: Buffer,
  position: number,
  visit: (payload: Buffer, entryPosition: number, syncedBytes: number) => void,
): void {
  for (let at = 0; at + JournalEntry.sizeBytes <= bytes.length; ) {
    const end = at + JournalEntry.sizeBytes + bytes.readUInt32LE(at + JournalEntry.payloadBytesAt);
    const isValid =
      bytes.readUInt32LE(at + JournalEntry.positionAt) === position + at &&
      end <= bytes.length &&
      bytes.readUInt32LE(at + JournalEntry.checksumAt) ===
        crc32(bytes.subarray(at + JournalEntry.positionAt, end));
    if (isValid) {
      const syncedBytes = bytes.readUInt32LE(at + JournalEntry.syncedBytesAt);
      visit(bytes.subarray(at + JournalEntry.sizeBytes, end), position + at, syncedBytes);
    }
    at = isValid ? end : at + 1;
  }
}

/** A hole is damage if anything in the file says that it had been synced; otherwise the torn tail starts there. */
export function parseJournal(bytes: Buffer, path: string): JournalContent {
  const snapshotEnd = readJournalHeader(bytes, path);
  const entries: Buffer[] = [];
  const holes = snapshotEnd === undefined ? [{ position: 0, entriesBefore: 0 }] : [];
  let syncedBytes = snapshotEnd ?? 0;
  let expected: number = JournalHeader.sizeBytes;
  let lastEntryAt = -1;
  forEachEntry(bytes.subarray(expected), expected, (payload, position, synced) => {
    if (position !== expected) holes.push({ position: expected, entriesBefore: entries.length });
    if (payload.length > 0) {
      entries.push(payload);
      lastEntryAt = position;
    }
    syncedBytes = Math.max(syncedBytes, synced);
    expected = position + JournalEntry.sizeBytes + payload.length;
  });
  holes.push({ position: expected, entriesBefore: entries.length });

  const tail = holes.find((hole) => hole.position >= syncedBytes);
  return {
    entries: entries.slice(0, tail?.entriesBefore),
    endPosition: tail?.position ?? syncedBytes,
    damage: holes.map((hole) => hole.position).filter((position) => position < syncedBytes),
    isSynced: lastEntryAt < syncedBytes,
  };
}

export function journalDamage(path: string, position: number): LogError {
  return new LogError('DAMAGED', `${path} is damaged at byte ${position}.`, { file: path, position });
}
