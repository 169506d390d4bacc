import { firstIndexWhere } from '../base/integers.js';
import { diskError, LogError } from './errors.js';
import { Journal } from './journal.js';
import type { LogStore } from './log-store.js';
import type { PartitionFiles } from './partition-files.js';
import type { Reserve } from './reserve.js';

export const LEDGER_STEM = 'archived';

/** A journal entry. One that raises the floor ends before `nextOffsetAt`. */
const LedgerEntry = {
  firstOffsetAt: 0, // f64
  nextOffsetAt: 8, // f64
  lastTimestampAt: 16, // f64
  sizeBytesAt: 24, // f64
  digestAt: 32, // 32 bytes
  sizeBytes: 64,
} as const;

const MIN_COMPACTION_BYTES = 256 * 1024;
const COMPACTION_BYTES_FOR_EACH_SEGMENT = 4 * LedgerEntry.sizeBytes;

export interface SegmentExtent {
  readonly firstOffset: number;
  readonly nextOffset: number;
  readonly sizeBytes: number;
}

export interface ArchivedSegment extends SegmentExtent {
  readonly lastTimestamp: number;
  /** The SHA-256, in hexadecimal, of the list of its parts, which has theirs. */
  readonly digest: string;
}

export function encodeArchived(segment: ArchivedSegment): Buffer {
  const entry = Buffer.alloc(LedgerEntry.sizeBytes);
  entry.writeDoubleLE(segment.firstOffset, LedgerEntry.firstOffsetAt);
  entry.writeDoubleLE(segment.nextOffset, LedgerEntry.nextOffsetAt);
  entry.writeDoubleLE(segment.lastTimestamp, LedgerEntry.lastTimestampAt);
  entry.writeDoubleLE(segment.sizeBytes, LedgerEntry.sizeBytesAt);
  entry.write(segment.digest, LedgerEntry.digestAt, 'hex');
  return entry;
}

function encodeFloor(offset: number): Buffer {
  const entry = Buffer.alloc(LedgerEntry.nextOffsetAt);
  entry.writeDoubleLE(offset, LedgerEntry.firstOffsetAt);
  return entry;
}

/** What a ledger's entries add up to. */
export class LedgerState {
  /** Oldest first, without overlap. A gap is what retention deleted while archiving was off. */
  readonly segments: ArchivedSegment[] = [];
  /** What lies below it was purged or deleted, and must leave the archive too. */
  floor = 0;

  constructor(entries: readonly Buffer[]) {
    for (const entry of entries) this.apply(entry);
  }

  /** The place of the first segment that holds `offset` or a later one. */
  indexOf(offset: number): number {
    return firstIndexWhere(this.segments.length, (at) => (this.segments[at]?.nextOffset ?? 0) > offset);
  }

  countBelow(offset: number): number {
    return firstIndexWhere(this.segments.length, (at) => (this.segments[at]?.firstOffset ?? 0) >= offset);
  }

  apply(entry: Buffer): void {
    const firstOffset = entry.readDoubleLE(LedgerEntry.firstOffsetAt);
    if (entry.length < LedgerEntry.sizeBytes) {
      this.floor = firstOffset;
      this.segments.splice(0, this.countBelow(firstOffset));
      return;
    }
    const segment = {
      firstOffset,
      nextOffset: entry.readDoubleLE(LedgerEntry.nextOffsetAt),
      lastTimestamp: entry.readDoubleLE(LedgerEntry.lastTimestampAt),
      sizeBytes: entry.readDoubleLE(LedgerEntry.sizeBytesAt),
      digest: entry.toString('hex', LedgerEntry.digestAt, LedgerEntry.sizeBytes),
    };
    // A purge that a crash cut short leaves segments below its floor, and they live on.
    this.floor = Math.min(this.floor, firstOffset);
    const at = this.indexOf(firstOffset);
    this.segments.splice(at, this.countBelow(segment.nextOffset) - at, segment);
    // A segment that a repair emptied has no time. Expiry and searches need times that never decrease.
    for (let next = Math.max(1, at); next < this.segments.length; next++) {
      const [earlier, later] = this.segments.slice(next - 1, next + 1) as [ArchivedSegment, ArchivedSegment];
      if (later.lastTimestamp < earlier.lastTimestamp)
        this.segments[next] = { ...later, lastTimestamp: earlier.lastTimestamp };
      else if (next > at) break;
    }
  }
}

/** The segments of one partition that have left its disk for the archive. Every failure is a `LogError`. */
export class ArchiveLedger {
  readonly state: LedgerState;
  readonly #files: PartitionFiles;
  readonly #journal: Journal;
  readonly #reserve: Reserve;
  /** A floor that holds in memory although the disk refused it. */
  #owed: Buffer | undefined;

  constructor(store: LogStore, files: PartitionFiles, reserve: Reserve) {
    const { journal, entries } = Journal.salvage(
      store.disk,
      files.path(LEDGER_STEM, 'journal'),
      store.report,
    );
    this.state = new LedgerState(entries);
    this.#files = files;
    this.#journal = journal;
    this.#reserve = reserve;
  }

  /** `sync` makes it last. */
  add(segment: ArchivedSegment): void {
    const entry = encodeArchived(segment);
    this.#writeOwed();
    this.#append(entry);
    this.state.apply(entry);
  }

  /** Holds at once, also on a full disk; `sync` makes it last. */
  dropBelow(offset: number): void {
    if (offset <= this.state.floor) return;
    this.#owed = encodeFloor(offset);
    this.state.apply(this.#owed);
  }

  /** Durably drops the segments that hold `offset` or a later one. */
  async forgetFrom(offset: number): Promise<void> {
    const { state } = this;
    const kept = state.segments.slice(0, state.indexOf(offset));
    await this.#journal.compact([encodeFloor(state.floor), ...kept.map(encodeArchived)]);
    state.segments.length = state.indexOf(offset);
  }

  async sync(): Promise<void> {
    this.#writeOwed();
    await this.#journal.sync();
    const { floor, segments } = this.state;
    if (this.#journal.sizeBytes < MIN_COMPACTION_BYTES + segments.length * COMPACTION_BYTES_FOR_EACH_SEGMENT)
      return;
    await this.#journal.compact([encodeFloor(floor), ...segments.map(encodeArchived)]).catch((error) => {
      if (error.code !== 'DISK_FULL') throw error;
    });
  }

  close(): Promise<void> {
    return this.#journal.close();
  }

  #writeOwed(): void {
    if (this.#owed !== undefined) this.#append(this.#owed);
    this.#owed = undefined;
  }

  /** Every entry lets a segment go, so each may use the space that is held back for a full disk. */
  #append(entry: Buffer): void {
    for (;;) {
      try {
        this.#journal.append(entry);
        return;
      } catch (error) {
        if (error instanceof LogError && error.code === 'DISK_FULL' && this.#reserve.release()) continue;
        throw diskError(error, 'write to', this.#files.directory);
      }
    }
  }
}
