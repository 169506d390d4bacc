import { ignore } from '../base/errors.js';
import { Serial } from '../base/serial.js';
import type { EpochStart } from '../protocol/epochs.js';
import { diskError } from './errors.js';
import { Journal } from './journal.js';
import type { LogStore } from './log-store.js';
import type { PartitionFiles } from './partition-files.js';

export const EPOCHS_STEM = 'epochs';

const EpochEntry = {
  epochAt: 0, // f64, a safe integer
  startOffsetAt: 8, // f64
  ordinalAt: 16, // u32
  sizeBytes: 20,
} as const;

const KEPT_EPOCHS = 64;
/** Two copies of a partition whose clocks stand still or run behind must not come to the same number. */
const RANDOM_STEP_MICROSECONDS = 2 ** 32;

/** From `startOffset` on, records have this `ordinal` in their headers. */
export interface OrdinalRun {
  readonly ordinal: number;
  readonly startOffset: number;
}

export interface Epoch extends EpochStart, OrdinalRun {}

/** That of the records which were written before there were epochs. */
const FIRST_EPOCH: Epoch = { epoch: 0, startOffset: 0, ordinal: 0 };

function encode({ epoch, startOffset, ordinal }: Epoch): Buffer {
  const entry = Buffer.alloc(EpochEntry.sizeBytes);
  entry.writeDoubleLE(epoch, EpochEntry.epochAt);
  entry.writeDoubleLE(startOffset, EpochEntry.startOffsetAt);
  entry.writeUInt32LE(ordinal, EpochEntry.ordinalAt);
  return entry;
}

function decode(entry: Buffer): Epoch {
  return {
    epoch: entry.readDoubleLE(EpochEntry.epochAt),
    startOffset: entry.readDoubleLE(EpochEntry.startOffsetAt),
    ordinal: entry.readUInt32LE(EpochEntry.ordinalAt),
  };
}

function extend(epochs: Epoch[], epoch: Epoch): void {
  // An epoch that began at or after this one's start has lost all its records.
  while ((epochs.at(-1)?.startOffset ?? -1) >= epoch.startOffset) epochs.pop();
  if (epochs.push(epoch) > KEPT_EPOCHS) epochs.shift();
}

/** What a journal's entries add up to, oldest first. */
export function epochsIn(entries: readonly Buffer[]): Epoch[] {
  const epochs = [FIRST_EPOCH];
  for (const entry of entries) extend(epochs, decode(entry));
  return epochs;
}

/**
 * Where each epoch of one partition began. Each opening starts one, since nothing on disk can show that the
 * files were not put back from a copy. It is written before its first record, and synced with that.
 */
export class EpochList {
  /** What the current epoch's records carry. */
  ordinal: number;
  readonly #store: LogStore;
  readonly #path: string;
  readonly #journal: Journal;
  readonly #syncs = new Serial();
  #epochs: Epoch[];
  /** What the journal adds up to. */
  readonly #written: Epoch[];
  /** Oldest first. Until the first append, the current epoch is among them. */
  #unwritten: Epoch[] = [];
  #entryCount: number;

  /** `unsynced` describes the records that a power cut may have kept while it took their epoch's entry. */
  constructor(store: LogStore, files: PartitionFiles, unsynced: readonly OrdinalRun[], nextOffset: number) {
    this.#store = store;
    this.#path = files.path(EPOCHS_STEM, 'journal');
    const { journal, entries } = Journal.salvage(store.disk, this.#path, store.report);
    this.#journal = journal;
    this.#entryCount = entries.length;
    this.#written = epochsIn(entries);
    this.#epochs = [...this.#written];
    for (const run of unsynced) {
      const listed = this.#epochs.findLast(({ startOffset }) => startOffset <= run.startOffset);
      // No reader knows the new number, so all who read these records read them again.
      if (listed !== undefined && listed.ordinal !== run.ordinal) this.#begin(run);
    }
    this.ordinal = 1 + Math.max(...[...entries.map(decode), ...this.#epochs].map(({ ordinal }) => ordinal));
    this.#begin({ ordinal: this.ordinal, startOffset: nextOffset });
  }

  /** Oldest first. The last is the current one. */
  get all(): readonly Epoch[] {
    return this.#epochs;
  }

  /** The one that holds the record in front of `nextOffset`. */
  before(nextOffset: number): Epoch {
    return this.#epochs.findLast(({ startOffset }) => startOffset < nextOffset) ?? FIRST_EPOCH;
  }

  /** Starts a new leader's epoch. Its ordinal is `wanted`, unless that would go back. */
  lead(wanted: number, nextOffset: number): void {
    const { ordinal } = this.before(nextOffset);
    this.ordinal = wanted < ordinal ? ordinal + 1 : wanted;
    this.#unwritten = this.#unwritten.filter(({ startOffset }) => startOffset < nextOffset);
    this.#begin({ ordinal: this.ordinal, startOffset: nextOffset });
  }

  /** Takes the leader's list for its own. The log must hold nothing that the leader's does not. */
  async adopt(epochs: readonly Epoch[], nextOffset: number): Promise<void> {
    const written = this.#written;
    const shared = epochs.findLastIndex(({ epoch }) => written.some((own) => own.epoch === epoch));
    // Written again, the shared one replaces those that followed it here.
    const isLast = epochs[shared]?.epoch === written.at(-1)?.epoch;
    this.#unwritten = epochs.slice(isLast ? shared + 1 : Math.max(0, shared));
    this.#epochs = [...epochs];
    // No record will come to have those written that vouch for offsets below the log's end.
    if (!epochs.slice(shared + 1).some(({ startOffset }) => startOffset < nextOffset)) return;
    this.writeCurrent();
    await this.sync();
  }

  /** Call it before each append, once the partition has its directory. */
  writeCurrent(): void {
    if (this.#unwritten.length > 0) this.#write(0);
  }

  get hasFailed(): boolean {
    return this.#journal.hasFailed;
  }

  /** Whether `sync` has anything to do. */
  get isDirty(): boolean {
    return this.#unwritten.length > 1 || this.#journal.isDirty || !this.#syncs.isIdle;
  }

  /** It must end before anything says that the epoch's records are synced, as recovery then skips them. */
  sync(): Promise<void> {
    return this.#syncs.run(async () => {
      this.#write(1);
      await this.#journal.sync();
      if (this.#entryCount > 2 * KEPT_EPOCHS && this.#unwritten.length === 0) {
        this.#entryCount = this.#epochs.length;
        await this.#journal.compact(this.#epochs.map(encode)).catch(ignore);
      }
      this.#journal.rest();
    });
  }

  async close(): Promise<void> {
    await this.#syncs.drain();
    await this.#journal.close();
  }

  #begin(run: OrdinalRun): void {
    const epoch = { ...run, epoch: this.#epochAfter(this.#epochs.at(-1)?.epoch ?? 0) };
    extend(this.#epochs, epoch);
    this.#unwritten.push(epoch);
  }

  #write(leftCount: number): void {
    try {
      for (; this.#unwritten.length > leftCount; this.#unwritten.shift()) {
        this.#journal.append(encode(this.#unwritten[0] as Epoch));
        extend(this.#written, this.#unwritten[0] as Epoch);
        this.#entryCount += 1;
      }
    } catch (error) {
      throw diskError(error, 'write to', this.#path);
    }
  }

  /** The time, so that epochs of different copies can be put in order. */
  #epochAfter(previous: number): number {
    const { now, random } = this.#store;
    const time = Math.floor(now() + random() * 1000);
    return time > previous ? time : previous + 1 + Math.floor(random() * RANDOM_STEP_MICROSECONDS);
  }
}
