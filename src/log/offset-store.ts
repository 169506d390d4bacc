import assert from 'node:assert';
import { Serial } from '../base/serial.js';
import { diskError, LogError } from './errors.js';
import { Journal } from './journal.js';
import type { LogStore } from './log-store.js';
import type { PartitionFiles } from './partition-files.js';

/** A journal entry. Deletions end before `offsetAt`, and `clear` before `keyAt`. */
const OffsetEntry = {
  kindAt: 0, // u8
  keyAt: 1, // f64, a safe integer
  offsetAt: 9, // f64, a safe integer
  sizeBytes: 17,
} as const;
const Kind = { set: 1, delete: 2, clear: 3 } as const;

/** Consumer keys fall in ranges of this size, by their kind. */
export const KEY_RANGE = 2 ** 32;
export const FIRST_GROUP_KEY = KEY_RANGE;
/** An external offset is its owner's to interpret: it need not name a message. */
export const FIRST_EXTERNAL_KEY = 2 * KEY_RANGE;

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

const MIN_COMPACTION_BYTES = 256 * 1024;
/** About four times an entry's size in the journal. */
const COMPACTION_BYTES_FOR_EACH_KEY = 128;

function encodeChange(key: number, offset: number | undefined): Buffer {
  const entry = Buffer.allocUnsafe(offset === undefined ? OffsetEntry.offsetAt : OffsetEntry.sizeBytes);
  entry[OffsetEntry.kindAt] = offset === undefined ? Kind.delete : Kind.set;
  entry.writeDoubleLE(key, OffsetEntry.keyAt);
  if (offset !== undefined) entry.writeDoubleLE(offset, OffsetEntry.offsetAt);
  return entry;
}

/** Returns the furthest position that any entry named. */
function replay(entries: readonly Buffer[], offsets: Map<number, number>): number {
  let furthest = 0;
  for (const entry of entries) {
    const kind = entry[OffsetEntry.kindAt];
    if (kind === Kind.clear) offsets.clear();
    if (kind === Kind.delete) offsets.delete(entry.readDoubleLE(OffsetEntry.keyAt));
    if (kind === Kind.set) {
      const offset = entry.readDoubleLE(OffsetEntry.offsetAt);
      const key = entry.readDoubleLE(OffsetEntry.keyAt);
      offsets.set(key, offset);
      if (!isExternal(key)) furthest = Math.max(furthest, positionOf(offset));
    }
  }
  return furthest;
}

/** The fewest entries that say the same. */
export function compactOffsets(entries: readonly Buffer[]): Buffer[] {
  const offsets = new Map<number, number>();
  replay(entries, offsets);
  return Array.from(offsets, ([key, offset]) => encodeChange(key, offset));
}

/** The last offset that each consumer of one partition has handled. Every failure is a `LogError`. */
export class OffsetStore {
  /** The consumers that `clamp` pulled back. */
  readonly rewoundKeys: number[] = [];
  readonly #store: LogStore;
  readonly #files: PartitionFiles;
  readonly #path: string;
  readonly #journal: Journal;
  readonly #pathSyncs = new Serial();
  readonly #offsets = new Map<number, number>();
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
    const { journal, entries } = Journal.salvage(store.disk, this.#path, store.report);
    this.#journal = journal;
    this.#furthestReplayed = replay(entries, this.#offsets);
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

  /** Reaches the operating system before it returns, or throws and changes nothing. -1 is the position 0. */
  set(key: number, offset: number): void {
    assert(Number.isSafeInteger(key), 'a consumer key must be a safe integer');
    this.#commitCount += 1;
    const stored = this.#offsets.get(key);
    if (stored === offset && this.#owed.length === 0) return;
    const { maxStoredOffsets } = this.#store;
    if (stored === undefined && this.#offsets.size >= maxStoredOffsets && !this.#dropUnstarted()) {
      const message = `A partition stores at most ${maxStoredOffsets} consumer offsets; delete some first.`;
      throw new LogError('TOO_MANY_OFFSETS', message);
    }
    this.#append(encodeChange(key, offset));
    this.#offsets.set(key, offset);
    this.#compactIfLarge();
  }

  /** False if none was stored. */
  delete(key: number): boolean {
    this.#writeOwed();
    if (!this.#offsets.has(key)) return false;
    const hadOffset = this.get(key) !== undefined;
    this.#append(encodeChange(key, undefined));
    this.#offsets.delete(key);
    this.#compactIfLarge();
    return hadOffset;
  }

  #dropUnstarted(): boolean {
    for (const [key, offset] of this.#offsets) {
      if (offset >= 0) continue;
      this.delete(key);
      return true;
    }
    return false;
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
      if (isExternal(key)) this.#offsets.delete(key);
      else this.#owe(key, unstartedAt(positionOf(offset)));
    }
    if (this.#journal.sizeBytes > 0) this.#owed.push(Uint8Array.of(Kind.clear));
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

  #owe(key: number, offset: number): void {
    this.#offsets.set(key, offset);
    this.#owed.push(encodeChange(key, offset));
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
  }

  #writeOwed(): void {
    for (let entry = this.#owed.at(-1); entry !== undefined; entry = this.#owed.at(-1)) {
      this.#journal.append(entry);
      this.#owed.pop();
    }
  }

  #compactIfLarge(): void {
    const allowedBytes = Math.max(MIN_COMPACTION_BYTES, this.#offsets.size * COMPACTION_BYTES_FOR_EACH_KEY);
    if (this.#isCompacting || this.#journal.sizeBytes < this.#failedCompactionBytes + allowedBytes) return;
    this.#isCompacting = true;
    void this.#journal
      .compact(Array.from(this.#offsets, ([key, offset]) => encodeChange(key, offset)))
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
