import assert from 'node:assert';
import { BoundedMap } from '../base/bounded-map.js';
import { Serial } from '../base/serial.js';
import { diskError, LogError } from './errors.js';
import { Journal } from './journal.js';
import type { LogStore } from './log-store.js';
import {
  CLEAR_ENTRY,
  decodeChange,
  decodeNote,
  encodeChange,
  encodeNote,
  MAX_METADATA_BYTES,
  NO_NOTE,
  type OffsetNote,
  replayOffsets,
  snapshotOf,
} from './offset-entries.js';
import type { PartitionFiles } from './partition-files.js';

export { compactOffsets } from './offset-entries.js';

/** Consumer keys fall in ranges of this size, by their kind. */
export const KEY_RANGE = 2 ** 32;
export const FIRST_GROUP_KEY = KEY_RANGE;
/** An external offset is its owner's to interpret: it need not name a message. */
export const FIRST_EXTERNAL_KEY = 2 * KEY_RANGE;

/** Kafka's groups have the keys from here to those of Galgo's named consumers. */
export const FIRST_KAFKA_KEY = 2 ** 51;
export const END_KAFKA_KEY = 2 ** 52;

function isExternal(key: number): boolean {
  return key >= FIRST_EXTERNAL_KEY && key < FIRST_EXTERNAL_KEY + KEY_RANGE;
}

/** A consumer that has a position, and no handled message to show for it, is stored as a negative offset. */
function unstartedAt(position: number): number {
  return -1 - position;
}

function positionOf(offset: number): number {
  return offset < 0 ? -1 - offset : offset + 1;
}

const MAX_WAITING_NAMES = 1024;
const MIN_COMPACTION_BYTES = 256 * 1024;
/** About four times an entry's size in the journal. */
const COMPACTION_BYTES_FOR_EACH_KEY = 128;

/** Names and metadata together, as stored. Past it, a name is left out and metadata is refused. */
const MAX_NOTE_BYTES_IN_PARTITION = 1024 * 1024;

/** The last offset that each consumer of one partition has handled. Every failure is a `LogError`. */
export class OffsetStore {
  /** The consumers that `clamp` pulled back. */
  readonly rewoundKeys: number[] = [];
  /** While set, it hears of each `set` and `delete` that changes anything, as the journal's entry. */
  onChange: ((entry: Uint8Array) => void) | undefined;
  /** Its journal was missing or damaged, and no other copy has made up for that yet. */
  mayLackEntries: boolean;
  readonly #store: LogStore;
  readonly #files: PartitionFiles;
  readonly #path: string;
  readonly #journal: Journal;
  readonly #pathSyncs = new Serial();
  readonly #offsets: Map<number, number>;
  /** Of the consumers that have a name, an epoch or metadata. */
  readonly #notes = new Map<number, OffsetNote & { readonly stored: Buffer }>();
  /** Names that wait for their consumer's next commit. */
  #names: BoundedMap<number, string> | undefined;
  #noteBytes = 0;
  /** Changes that hold in memory although the disk refused them. They go before any other, last first. */
  #owed: Uint8Array[] = [];
  readonly #furthestReplayed: number;
  #commitCount = 0;
  #failedCompactionBytes = 0;
  #isCompacting = false;

  constructor(store: LogStore, files: PartitionFiles) {
    this.#store = store;
    this.#files = files;
    this.#path = files.path('offsets', 'journal');
    const { journal, entries, isWhole } = Journal.salvage(store.disk, this.#path, store.report);
    this.#journal = journal;
    this.mayLackEntries = !isWhole;
    let furthest = 0;
    const { offsets, notes } = replayOffsets(entries, (key, offset) => {
      if (!isExternal(key)) furthest = Math.max(furthest, positionOf(offset));
    });
    this.#offsets = offsets;
    this.#furthestReplayed = furthest;
    for (const [key, stored] of notes)
      this.#keepNote(key, decodeNote(stored, store.keyring, this.#path), Buffer.from(stored));
  }

  /** Whether `sync` has anything to do. */
  get isDirty(): boolean {
    return this.#owed.length > 0 || this.#journal.isDirty;
  }

  get(key: number): number | undefined {
    const offset = this.#offsets.get(key);
    return offset === undefined || offset < 0 ? undefined : offset;
  }

  /** Where the consumer goes on. One that has handled nothing may have a position all the same. */
  position(key: number): number | undefined {
    const offset = this.#offsets.get(key);
    return offset === undefined ? undefined : positionOf(offset);
  }

  /** Of all but the external ones. */
  *positions(): Generator<[key: number, position: number]> {
    for (const [key, offset] of this.#offsets) if (!isExternal(key)) yield [key, positionOf(offset)];
  }

  /** What was stored with the offset. */
  noteOf(key: number): OffsetNote {
    const { name, epoch, metadata } = this.#notes.get(key) ?? NO_NOTE;
    return { name, epoch, metadata };
  }

  /** Says whose key it is. The name is stored with the consumer's next commit, and stays while it has an offset. */
  name(key: number, name: string): void {
    if (this.#notes.get(key)?.name === name) return;
    this.#names ??= new BoundedMap(MAX_WAITING_NAMES);
    this.#names.set(key, name);
  }

  /**
   * Reaches the operating system before it returns, or throws and changes nothing. -1 is the position 0.
   * The epoch and the metadata are those of this commit: zero and none unless they are given.
   */
  set(key: number, offset: number, epoch = 0, metadata?: Uint8Array): void {
    assert(Number.isSafeInteger(key), 'a consumer key must be a safe integer');
    this.#commitCount += 1;
    const stored = this.#offsets.get(key);
    const note = this.#changedNote(key, epoch, metadata);
    if (stored === offset && note === undefined && this.#owed.length === 0) return;
    const { maxStoredOffsets } = this.#store;
    if (stored === undefined && this.#offsets.size >= maxStoredOffsets && !this.#dropUnstarted()) {
      const message = `A partition stores at most ${maxStoredOffsets} consumer offsets; delete some first.`;
      throw new LogError('TOO_MANY_OFFSETS', message);
    }
    const storedNote = note && encodeNote(note, this.#store.keyring);
    this.#append(encodeChange(key, offset, storedNote));
    this.#offsets.set(key, offset);
    if (note && storedNote) {
      this.#keepNote(key, note, storedNote);
      this.#names?.delete(key);
    }
    this.#compactIfLarge();
  }

  /** Undefined if the one that is stored still holds, as it does for nearly every commit. */
  #changedNote(key: number, epoch: number, metadata: Uint8Array | undefined): OffsetNote | undefined {
    const known = this.#notes.get(key) ?? NO_NOTE;
    const name = (this.#noteBytes < MAX_NOTE_BYTES_IN_PARTITION && this.#names?.get(key)) || known.name;
    if (metadata === undefined || metadata.length === 0) {
      const holds = name === known.name && epoch === known.epoch && known.metadata === undefined;
      return holds ? undefined : { name, epoch, metadata: undefined };
    }
    const moreBytes = metadata.length - (known.metadata?.length ?? 0);
    if (metadata.length > MAX_METADATA_BYTES) {
      const message = `An offset's metadata holds at most ${MAX_METADATA_BYTES} bytes, not ${metadata.length}.`;
      throw new LogError('TOO_LARGE', message);
    }
    if (moreBytes > 0 && this.#noteBytes + moreBytes > MAX_NOTE_BYTES_IN_PARTITION) {
      const message = `A partition stores at most ${MAX_NOTE_BYTES_IN_PARTITION} bytes beside its offsets; delete some first.`;
      throw new LogError('TOO_LARGE', message);
    }
    return { name, epoch, metadata: Buffer.from(metadata) };
  }

  #keepNote(key: number, note: OffsetNote, stored: Buffer): void {
    this.#dropNote(key);
    this.#notes.set(key, { ...note, stored });
    this.#noteBytes += stored.length;
  }

  #dropNote(key: number): void {
    this.#noteBytes -= this.#notes.get(key)?.stored.length ?? 0;
    this.#notes.delete(key);
  }

  /** False if none was stored. */
  delete(key: number): boolean {
    this.#writeOwed();
    if (!this.#offsets.has(key)) return false;
    const hadOffset = this.get(key) !== undefined;
    this.#append(encodeChange(key, undefined));
    this.#offsets.delete(key);
    const { name } = this.noteOf(key);
    this.#dropNote(key);
    if (name !== undefined) this.name(key, name);
    this.#compactIfLarge();
    return hadOffset;
  }

  #dropUnstarted(): boolean {
    for (const [key, offset] of this.#offsets) {
      // To a Kafka group such a position is a commit like any other.
      if (offset >= 0 || (key >= FIRST_KAFKA_KEY && key < END_KAFKA_KEY)) continue;
      this.delete(key);
      return true;
    }
    return false;
  }

  /** Entries for `replaceAll`. */
  snapshot(): Buffer[] {
    return snapshotOf(this.#offsets, (key) => this.#notes.get(key)?.stored);
  }

  /** Makes the change that another copy's `onChange` heard of. */
  apply(entry: Buffer): void {
    const { key, offset, note } = decodeChange(entry);
    if (offset === undefined) {
      this.delete(key);
      return;
    }
    this.#append(entry);
    this.#offsets.set(key, offset);
    if (note) this.#keepNote(key, decodeNote(note, this.#store.keyring, this.#path), Buffer.from(note));
    this.#compactIfLarge();
  }

  /** Makes it hold what another copy's `snapshot` does. Only what differs is written. */
  replaceAll(entries: readonly Buffer[]): void {
    const blank = encodeNote(NO_NOTE, this.#store.keyring);
    const unlisted = new Set(this.#offsets.keys());
    for (const entry of entries) {
      const { key, offset, note = blank } = decodeChange(entry);
      unlisted.delete(key);
      if (!note.equals(this.#notes.get(key)?.stored ?? blank)) this.apply(encodeChange(key, offset, note));
      else if (offset !== this.#offsets.get(key)) this.apply(encodeChange(key, offset));
    }
    for (const key of unlisted) this.delete(key);
    this.mayLackEntries = false;
  }

  /** Takes from another copy's `snapshot` the consumers that it lacks, or that have come further there. */
  takeFurther(entries: readonly Buffer[]): void {
    for (const entry of entries) {
      const { key, offset = -1 } = decodeChange(entry);
      if (positionOf(offset) > (this.position(key) ?? -1)) this.apply(entry);
    }
  }

  /** Grows with every commit. */
  get commitCount(): number {
    return this.#commitCount;
  }

  /**
   * Holds at once, also on a full disk; `sync` makes it last. Consumers keep their positions, so that they
   * learn what they missed, and one that reads only what is new does not take itself for a newcomer.
   */
  clear(): void {
    this.#owed = [];
    for (const [key, offset] of this.#offsets) {
      if (isExternal(key)) {
        this.#offsets.delete(key);
        this.#dropNote(key);
      } else this.#owe(key, unstartedAt(positionOf(offset)));
    }
    if (this.#journal.sizeBytes > 0) this.#owed.push(CLEAR_ENTRY);
  }

  /** Pulls back the offsets that name no message below `nextOffset`. If it returns true, `sync` must follow. */
  clamp(nextOffset: number): boolean {
    for (const [key, position] of this.positions()) {
      if (position <= nextOffset) continue;
      this.#owe(key, this.get(key) === undefined ? unstartedAt(nextOffset) : nextOffset - 1);
      this.rewoundKeys.push(key);
    }
    // A start that was killed may have pulled an offset back and not synced that.
    return this.#furthestReplayed > nextOffset;
  }

  /** The consumer did not commit this offset, so of its note only the name still holds. */
  #owe(key: number, offset: number): void {
    const known = this.#notes.get(key);
    const note = { ...NO_NOTE, name: known?.name };
    const storedNote = known && encodeNote(note, this.#store.keyring);
    this.#offsets.set(key, offset);
    if (storedNote) this.#keepNote(key, note, storedNote);
    this.#owed.push(encodeChange(key, offset, storedNote));
  }

  async sync(): Promise<void> {
    this.#writeOwed();
    await this.#journal.sync();
    if (this.#journal.sizeBytes === 0) return;
    await this.#pathSyncs
      .run(() => this.#files.syncPath())
      .catch((error) => {
        throw diskError(error, 'sync the path to', this.#path);
      });
  }

  /** Waits for syncs that were asked for, and starts none. */
  async close(): Promise<void> {
    await this.#journal.close();
    await this.#pathSyncs.drain();
  }

  #append(entry: Uint8Array): void {
    try {
      if (this.#journal.sizeBytes === 0 && !this.#journal.isClosed) this.#files.make();
    } catch (error) {
      throw diskError(error, 'create', this.#path);
    }
    this.#writeOwed();
    this.#journal.append(entry);
    this.onChange?.(entry);
  }

  #writeOwed(): void {
    for (let entry = this.#owed.at(-1); entry !== undefined; entry = this.#owed.at(-1)) {
      this.#journal.append(entry);
      this.#owed.pop();
    }
  }

  #compactIfLarge(): void {
    const allowedBytes = Math.max(
      MIN_COMPACTION_BYTES,
      this.#offsets.size * COMPACTION_BYTES_FOR_EACH_KEY + 4 * this.#noteBytes,
    );
    if (this.#isCompacting || this.#journal.sizeBytes < this.#failedCompactionBytes + allowedBytes) return;
    this.#isCompacting = true;
    void this.#journal
      .compact(this.snapshot())
      .then(
        () => 0,
        (error: LogError) => {
          this.#store.report('warn', error.message, { file: this.#path });
          return this.#journal.sizeBytes;
        },
      )
      .then((bytes) => {
        this.#failedCompactionBytes = bytes;
        this.#isCompacting = false;
      });
  }
}
