/** What an offsets journal holds. */
import { LogError } from './errors.js';
import type { Keyring } from './keyring.js';

/** Deletions end before `offsetAt`, and `clear` before `keyAt`. */
const OffsetEntry = {
  kindAt: 0, // u8
  keyAt: 1, // f64, a safe integer
  offsetAt: 9, // f64, a safe integer
  /** A note may follow, which then holds until the key's next one. Releases of format 1 pass over it. */
  sizeBytes: 17,
} as const;
const Kind = { set: 1, delete: 2, clear: 3 } as const;

const Note = {
  epochAt: 0, // f64
  isEncryptedAt: 8, // u8; it applies to the rest, which is missing if there is neither name nor metadata
  textAt: 9, // the name's size as a u16, the name in UTF-8, the metadata
} as const;
const NAME_SIZE_BYTES = 2;
const NOTE_CONTEXT = Buffer.from('offsets');

/** Kafka's default limit. */
export const MAX_METADATA_BYTES = 4096;
export const CLEAR_ENTRY = Uint8Array.of(Kind.clear);

/** What is kept with a stored offset. */
export interface OffsetNote {
  /** Of a consumer whose key is a hash of it. */
  readonly name: string | undefined;
  /** That in which the consumer read the message, or zero if it did not say. */
  readonly epoch: number;
  readonly metadata: Buffer | undefined;
}

export const NO_NOTE: OffsetNote = { name: undefined, epoch: 0, metadata: undefined };

export function encodeChange(key: number, offset: number | undefined, note?: Buffer): Buffer {
  const bytes = offset === undefined ? OffsetEntry.offsetAt : OffsetEntry.sizeBytes + (note?.length ?? 0);
  const entry = Buffer.allocUnsafe(bytes);
  entry[OffsetEntry.kindAt] = offset === undefined ? Kind.delete : Kind.set;
  entry.writeDoubleLE(key, OffsetEntry.keyAt);
  if (offset !== undefined) entry.writeDoubleLE(offset, OffsetEntry.offsetAt);
  note?.copy(entry, OffsetEntry.sizeBytes);
  return entry;
}

/** What `encodeChange` was given. */
export function decodeChange(entry: Buffer): { key: number; offset?: number; note?: Buffer } {
  const key = entry.readDoubleLE(OffsetEntry.keyAt);
  if (entry[OffsetEntry.kindAt] === Kind.delete) return { key };
  const offset = entry.readDoubleLE(OffsetEntry.offsetAt);
  return entry.length > OffsetEntry.sizeBytes
    ? { key, offset, note: entry.subarray(OffsetEntry.sizeBytes) }
    : { key, offset };
}

export function encodeNote({ name, epoch, metadata }: OffsetNote, keyring: Keyring): Buffer {
  const head = Buffer.alloc(Note.textAt);
  head.writeDoubleLE(epoch, Note.epochAt);
  if (name === undefined && metadata === undefined) return head;
  const nameBytes = Buffer.from(name ?? '');
  const text = Buffer.concat([Buffer.alloc(NAME_SIZE_BYTES), nameBytes, metadata ?? Buffer.alloc(0)]);
  text.writeUInt16LE(nameBytes.length);
  head[Note.isEncryptedAt] = Number(keyring.encrypts);
  return Buffer.concat([head, keyring.encrypts ? keyring.encrypt(text, NOTE_CONTEXT) : text]);
}

export function decodeNote(stored: Buffer, keyring: Keyring, file: string): OffsetNote {
  const epoch = stored.readDoubleLE(Note.epochAt);
  let text = stored.subarray(Note.textAt);
  if (text.length === 0) return { ...NO_NOTE, epoch };
  try {
    if (stored[Note.isEncryptedAt]) text = keyring.decrypt(text, NOTE_CONTEXT, file);
  } catch (error) {
    // An idle consumer's note may outlast a key that has been retired. Its offset must not go with it.
    if (error instanceof LogError) return { ...NO_NOTE, epoch };
    throw error;
  }
  const metadataAt = NAME_SIZE_BYTES + text.readUInt16LE();
  return {
    name: text.toString('utf8', NAME_SIZE_BYTES, metadataAt) || undefined,
    epoch,
    metadata: metadataAt < text.length ? Buffer.from(text.subarray(metadataAt)) : undefined,
  };
}

/** The notes are left as stored, so that it needs no key. `onSet` hears of every offset, superseded or not. */
export function replayOffsets(entries: readonly Buffer[], onSet?: (key: number, offset: number) => void) {
  const offsets = new Map<number, number>();
  const notes = new Map<number, Buffer>();
  for (const entry of entries) {
    const kind = entry[OffsetEntry.kindAt];
    if (kind === Kind.clear) for (const map of [offsets, notes]) map.clear();
    if (kind === Kind.delete)
      for (const map of [offsets, notes]) map.delete(entry.readDoubleLE(OffsetEntry.keyAt));
    if (kind === Kind.set) {
      const key = entry.readDoubleLE(OffsetEntry.keyAt);
      const offset = entry.readDoubleLE(OffsetEntry.offsetAt);
      offsets.set(key, offset);
      if (entry.length > OffsetEntry.sizeBytes) notes.set(key, entry.subarray(OffsetEntry.sizeBytes));
      onSet?.(key, offset);
    }
  }
  return { offsets, notes };
}

export function snapshotOf(
  offsets: ReadonlyMap<number, number>,
  noteOf: (key: number) => Buffer | undefined,
): Buffer[] {
  return Array.from(offsets, ([key, offset]) => encodeChange(key, offset, noteOf(key)));
}

/** The fewest entries that say the same. */
export function compactOffsets(entries: readonly Buffer[]): Buffer[] {
  const { offsets, notes } = replayOffsets(entries);
  return snapshotOf(offsets, (key) => notes.get(key));
}
