import { ignore } from '../../base/errors.js';
import { firstIndexWhere } from '../../base/integers.js';
import { Serial } from '../../base/serial.js';
import { type ArchivedSegment, type ArchiveLedger, gapCountOf } from '../../log/archive-ledger.js';
import { partitionKey } from '../../log/data-directory.js';
import type { PartitionLog, Retention } from '../../log/partition-log.js';
import type { StoredPartition } from '../../log/stored-partition.js';
import type { PollRequest } from '../messages.js';
import type { ArchiveUpkeep, PartitionSettings, PartitionSpec } from '../partitions.js';
import type { ArchiveLink, CompactionPass, Fetched } from './archive-link.js';
import { partitionGone } from './refusals.js';

const MAX_SEGMENTS_FOR_A_FETCH = 64;

/** The part of a partition that lies in the archive, in front of its log. */
export class PartitionArchive {
  readonly #link: ArchiveLink;
  readonly #log: PartitionLog;
  readonly #ledger: ArchiveLedger;
  readonly #key: string;
  /** A segment that left the disk in the middle of a compaction would escape it. */
  readonly #turns = new Serial();
  #settings: PartitionSettings;
  #isClosed = false;
  /** While a purge or deletion is under way, retention must not put what it drops into the ledger. */
  #dropCount = 0;

  constructor(link: ArchiveLink, stored: StoredPartition, spec: PartitionSpec) {
    this.#link = link;
    this.#log = stored.log;
    this.#ledger = stored.openLedger(link.reserve);
    this.#key = partitionKey(spec);
    this.#settings = spec.settings;
  }

  configure(settings: PartitionSettings): void {
    this.#settings = settings;
  }

  get isOn(): boolean {
    return this.#link.isOn;
  }

  nowMs(): number {
    return this.#link.nowMs();
  }

  /** The first that readers see, here or in the log. */
  get firstOffset(): number {
    const [oldest] = this.#ledger.state.segments;
    const { firstOffset, startOffset } = this.#log;
    return Math.max(startOffset, Math.min(this.isOn && oldest ? oldest.firstOffset : Infinity, firstOffset));
  }

  /** What lies below it was purged or deleted, or has expired. */
  get floor(): number {
    return this.#ledger.state.floor;
  }

  /** What lies below it left the log for the archive, as far as the ledger says. */
  get offloadedBelow(): number {
    const { state } = this.#ledger;
    const { firstOffset } = this.#log;
    return Math.min(firstOffset, state.segments[state.countBelow(firstOffset) - 1]?.nextOffset ?? 0);
  }

  segmentsBetween(firstOffset: number, nextOffset: number): ArchivedSegment[] {
    const { state } = this.#ledger;
    return state.segments.slice(state.countBelow(firstOffset), state.indexOf(nextOffset));
  }

  /** Those that readers see and the log lacks. */
  get segmentCount(): number {
    return this.isOn ? this.#ledger.state.countBelow(this.#log.firstOffset) : 0;
  }

  /** Whether some lie in front of the log that readers would see if archiving were on. */
  get hidesSegments(): boolean {
    return !this.isOn && this.#ledger.state.countBelow(this.#log.firstOffset) > 0;
  }

  /** How many offsets without a message readers see in front of the log. */
  get gapCount(): number {
    const { gapCount, segments } = this.#ledger.state;
    return gapCount === 0 ? 0 : gapCount - gapCountOf(segments.slice(this.segmentCount));
  }

  /** Of the messages in front of the log, at or after `offset`. In an outage it may be too high. */
  async countFrom(offset: number): Promise<number> {
    const { state } = this.#ledger;
    const from = Math.max(offset, this.firstOffset);
    const segments = state.segments.slice(state.indexOf(from), this.segmentCount);
    const count = Math.max(0, this.#log.firstOffset - from) - gapCountOf(segments);
    const [segment] = segments;
    if (!segment?.gapCount || from <= segment.firstOffset) return count;
    const request = {
      kind: 'gaps',
      partition: this.#key,
      segment,
      offset: from,
      askedAtMs: this.nowMs(),
    } as const;
    const mostGaps = Math.min(segment.gapCount, from - segment.firstOffset);
    return count + (await this.#link.gapsBefore(request).catch(() => mostGaps));
  }

  /** The start of the archived segment in which `timestamp` is reached, if any. */
  offsetBefore(timestamp: number): number | undefined {
    const { segments } = this.#ledger.state;
    const count = this.segmentCount;
    const at = firstIndexWhere(count, (index) => (segments[index]?.lastTimestamp ?? 0) >= timestamp);
    return at < count ? segments[at]?.firstOffset : undefined;
  }

  /** `use` gets the bytes, and the next fetch may have to wait until it resolves. */
  fetch(
    poll: PollRequest,
    offset: number,
    askedAtMs: number,
    use: (fetched: Fetched) => Promise<void>,
  ): Promise<void> {
    return this.#link.fetchTurns(async () => {
      const { state } = this.#ledger;
      const at = state.indexOf(offset);
      const segments = state.segments.slice(at, Math.min(this.segmentCount, at + MAX_SEGMENTS_FOR_A_FETCH));
      if (segments.length === 0) return use({ offset: this.#log.firstOffset, records: new Uint8Array() });
      const timestamp = poll.strategy === 'timestamp' ? poll.value : 0;
      const maxBytes = Math.min(poll.maxBytes, this.#link.maxFetchBytes);
      const wanted = { segments, offset, timestamp, count: poll.count, maxBytes, askedAtMs };
      const fetched = await this.#link
        .fetch({ kind: 'fetch', partition: this.#key, ...wanted })
        .catch((error) => {
          if (state.segments[state.indexOf(offset)]?.digest === segments[0]?.digest) throw error;
          // Its copy was replaced meanwhile, so the poll asks again.
          return { offset, records: new Uint8Array() };
        });
      return use(fetched);
    });
  }

  /**
   * A pass goes oldest first, so it starts in the archive. If that is out of reach, `compactLog` must keep every
   * tombstone, as the value that one deletes may still be there.
   */
  compacting<Result>(
    pass: CompactionPass,
    compactLog: (dropsTombstonesBelow: number, removedFromArchive?: number) => Promise<Result>,
  ): Promise<Result> {
    return this.#turns.run(async () => {
      const removedCount = await this.#compactArchived(pass).catch(async (error) => {
        if (!this.#isClosed) await compactLog(0);
        throw error;
      });
      return compactLog(removedCount === undefined ? 0 : pass.dropsTombstonesBelow, removedCount);
    });
  }

  /** Returns how many messages it removed, or undefined if archived segments are hidden. */
  async #compactArchived(pass: CompactionPass): Promise<number | undefined> {
    const { state } = this.#ledger;
    let removedCount = 0;
    // The file of a segment that has left could come back after a power cut, in place of its compacted copy.
    await this.#log.deleteSegments(0);
    const segments = state.segments.slice(0, state.countBelow(this.#log.firstOffset));
    if (segments.length > 0) {
      if (this.hidesSegments) return undefined;
      const request = {
        ...pass,
        kind: 'compact',
        partition: this.#key,
        segments,
      } as const;
      const compacted = await this.#link.compact(request);
      if (this.#isClosed) throw partitionGone();
      const { gapCount } = state;
      this.#ledger.replace(compacted);
      removedCount = state.gapCount - gapCount;
    }
    await this.#ledger.sync();
    return removedCount;
  }

  enforceRetention(retention: Retention, removed: () => void): Promise<void> {
    return this.#turns.run(async () => {
      if (!this.#isClosed)
        await (this.isOn ? this.#offload(retention, removed) : this.#deleteForGood(retention));
    });
  }

  /** Each segment goes only once its copy has been read back, and the ledger that names the copy is on disk. */
  async #offload(retention: Retention, removed: () => void): Promise<void> {
    const log = this.#log;
    for (const segment of log.sealOverdue(retention)) {
      const isOldest = () =>
        !this.#isClosed && this.#dropCount === 0 && log.offsetAfter(0) === segment.firstOffset;
      const copy = isOldest() ? await this.#link.confirm(this.#key, segment) : undefined;
      if (copy === undefined || !isOldest()) return;
      this.#ledger.add(copy);
      await this.#ledger.sync();
      if (!isOldest()) return;
      await log.deleteSegments(1).finally(removed);
    }
    // Tries again what an earlier removal left.
    if (!this.#isClosed) await log.deleteSegments(0);
    if (!this.#isClosed) log.dropFalseTime();
    this.#link.reserve.fill();
  }

  /** A copy of offsets that the log holds too may be of a history that was cut, and would show once they go. */
  async #deleteForGood(retention: Retention): Promise<void> {
    const { state } = this.#ledger;
    const { firstOffset } = this.#log;
    if (state.indexOf(firstOffset) < state.segments.length) await this.#ledger.forgetFrom(firstOffset);
    const enforce = () => this.#log.enforceRetention(retention);
    const keptFrom = this.#log.retainedFrom(retention);
    // Older values must not return with the archive once their tombstones have expired.
    await (this.#settings.compaction && keptFrom > firstOffset
      ? this.dropBelow(keptFrom, enforce)
      : enforce());
  }

  /** Where the partition would start without its `count` oldest sealed segments. */
  offsetAfter(count: number): number {
    const archivedCount = this.segmentCount;
    if (count >= archivedCount) return this.#log.offsetAfter(count - archivedCount);
    return (this.#ledger.state.segments[count] as ArchivedSegment).firstOffset;
  }

  /** The ledger goes first, or a crash could leave archived messages in front of a gap that `removeLocal` made. */
  async dropBelow(offset: number, removeLocal: () => Promise<void>): Promise<void> {
    this.#ledger.dropBelow(offset);
    this.#dropCount += 1;
    try {
      // On a full disk, the removal makes the room for it.
      await this.#ledger.sync().catch(ignore);
      await removeLocal();
    } finally {
      this.#dropCount -= 1;
    }
    await this.#ledger.sync();
  }

  /** The start goes to disk first, as it alone hides the rest of a segment. Copies wholly below it go. */
  async deleteBefore(offset: number): Promise<void> {
    const log = this.#log;
    await log.deleteBefore(offset);
    const { state } = this.#ledger;
    const keptFrom = Math.min(
      state.segments[state.indexOf(offset)]?.firstOffset ?? Infinity,
      log.offsetAfter(0),
    );
    await this.dropBelow(Math.min(offset, keptFrom), async () => {});
  }

  async keepUp({ sealAt, expiredBelow, unlisted = [] }: ArchiveUpkeep): Promise<void> {
    const log = this.#log;
    const { state } = this.#ledger;
    if (expiredBelow !== undefined && this.#settings.compaction?.deletes !== false)
      this.#ledger.dropBelow(Math.min(expiredBelow, log.firstOffset));
    for (const segment of unlisted) {
      const overlaps = state.indexOf(segment.firstOffset) < state.countBelow(segment.nextOffset);
      if (!overlaps && segment.firstOffset >= state.floor && segment.nextOffset <= log.firstOffset)
        this.#ledger.add(segment);
    }
    if (sealAt === log.activeOffset) log.roll();
    await Promise.all([this.#ledger.sync(), log.sync()]);
  }

  close(): void {
    this.#isClosed = true;
  }
}
