import { firstIndexWhere } from '../base/integers.js';
import { Serial } from '../base/serial.js';
import { diskError, LogError } from './errors.js';
import { Journal } from './journal.js';
import type { LogStore } from './log-store.js';
import type { PartitionFiles } from './partition-files.js';
import type { Reserve } from './reserve.js';

export const LEDGER_STEM = 'archived';

/** A journal entry. One that raises the floor ends before `nextOffsetAt`, and one without gaps before `gapCountAt`. */
const LedgerEntry = {
  firstOffsetAt: 0, // f64
  nextOffsetAt: 8, // f64
  lastTimestampAt: 16, // f64
  sizeBytesAt: 24, // f64
  digestAt: 32, // 32 bytes
  gapCountAt: 64, // f64
  sizeBytes: 72,
} as const;

const MIN_COMPACTION_BYTES = 256 * 1024;
const COMPACTION_BYTES_FOR_EACH_SEGMENT = 4 * LedgerEntry.sizeBytes;

export interface SegmentExtent {
  readonly firstOffset: number;
  readonly nextOffset: number;
  readonly sizeBytes: number;
  /** How many of its offsets have no message. Absent means none. */
  readonly gapCount?: number | undefined;
}

export interface ArchivedSegment extends SegmentExtent {
  readonly lastTimestamp: number;
  /** The SHA-256, in hexadecimal, of the list of its parts, which has theirs. */
  readonly digest: string;
}

export function gapCountOf(extents: readonly Pick<SegmentExtent, 'gapCount'>[]): number {
  return extents.reduce((sum, { gapCount = 0 }) => sum + gapCount, 0);
}

export function encodeArchived(segment: ArchivedSegment): Buffer {
  const entry = Buffer.alloc(LedgerEntry.sizeBytes);
  entry.writeDoubleLE(segment.firstOffset, LedgerEntry.firstOffsetAt);
  entry.writeDoubleLE(segment.nextOffset, LedgerEntry.nextOffsetAt);
  entry.writeDoubleLE(segment.lastTimestamp, LedgerEntry.lastTimestampAt);
  entry.writeDoubleLE(segment.sizeBytes, LedgerEntry.sizeBytesAt);
  entry.write(segment.digest, LedgerEntry.digestAt, 'hex');
  entry.writeDoubleLE(segment.gapCount ?? 0, LedgerEntry.gapCountAt);
  return segment.gapCount ? entry : entry.subarray(0, LedgerEntry.gapCountAt);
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
  #gapCount: number | undefined;

  constructor(entries: readonly Buffer[]) {
    for (const entry of entries) this.apply(entry);
  }

  /** Of all its segments. It is asked for after each append to the log. */
  get gapCount(): number {
    this.#gapCount ??= gapCountOf(this.segments);
    return this.#gapCount;
  }

  /** Drops the segments that hold `offset` or a later one. */
  forgetFrom(offset: number): void {
    this.segments.length = this.indexOf(offset);
    this.#gapCount = undefined;
  }

  /** The place of the first segment that holds `offset` or a later one. */
  indexOf(offset: number): number {
    return firstIndexWhere(this.segments.length, (at) => (this.segments[at]?.nextOffset ?? 0) > offset);
  }

  countBelow(offset: number): number {
    return firstIndexWhere(this.segments.length, (at) => (this.segments[at]?.firstOffset ?? 0) >= offset);
  }

  apply(entry: Buffer): void {
    this.#gapCount = undefined;
    const firstOffset = entry.readDoubleLE(LedgerEntry.firstOffsetAt);
    if (entry.length < LedgerEntry.gapCountAt) {
      this.floor = firstOffset;
      this.segments.splice(0, this.countBelow(firstOffset));
      return;
    }
    const segment = {
      firstOffset,
      nextOffset: entry.readDoubleLE(LedgerEntry.nextOffsetAt),
      lastTimestamp: entry.readDoubleLE(LedgerEntry.lastTimestampAt),
      sizeBytes: entry.readDoubleLE(LedgerEntry.sizeBytesAt),
      digest: entry.toString('hex', LedgerEntry.digestAt, LedgerEntry.gapCountAt),
      ...(entry.length > LedgerEntry.gapCountAt && { gapCount: entry.readDoubleLE(LedgerEntry.gapCountAt) }),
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
  /** The journal still names copies that `replace` has replaced. */
  #isOutdated = false;
  readonly #rewrites = new Serial();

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

  /** Names compacted copies in place of those that it still lists. It holds at once; `sync` makes all last, or none. */
  replace(segments: readonly ArchivedSegment[]): void {
    for (const segment of segments) {
      if (segment.firstOffset < this.state.floor) continue;
      this.state.apply(encodeArchived(segment));
      this.#isOutdated = true;
    }
  }

  /** Holds at once, also on a full disk; `sync` makes it last. */
  dropBelow(offset: number): void {
    if (offset <= this.state.floor) return;
    this.#owed = encodeFloor(offset);
    this.state.apply(this.#owed);
  }

  /** Durably drops the segments that hold `offset` or a later one. */
  async forgetFrom(offset: number): Promise<void> {
    await this.#rewrite(offset);
    this.state.forgetFrom(offset);
  }

  async sync(): Promise<void> {
    this.#writeOwed();
    await this.#journal.sync();
    if (this.#isOutdated) return this.#rewrite();
    const { segments } = this.state;
    if (this.#journal.sizeBytes < MIN_COMPACTION_BYTES + segments.length * COMPACTION_BYTES_FOR_EACH_SEGMENT)
      return;
    await this.#rewrite().catch((error) => {
      if (error.code !== 'DISK_FULL') throw error;
    });
  }

  close(): Promise<void> {
    return this.#journal.close();
  }

  #rewrite(belowOffset = Infinity): Promise<void> {
    return this.#rewrites.run(async () => {
      const { state } = this;
      const kept = state.segments.slice(0, state.indexOf(belowOffset));
      await this.#journal.compact([encodeFloor(state.floor), ...kept.map(encodeArchived)]);
      this.#isOutdated &&= kept.some(
        ({ firstOffset, digest }) =>
          (state.segments[state.indexOf(firstOffset)]?.digest ?? digest) !== digest,
      );
    });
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
