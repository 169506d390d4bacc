import type { LimitFunction } from 'p-limit';
import { ignore } from '../../base/errors.js';
import { Serial } from '../../base/serial.js';
import { LogError } from '../../log/errors.js';
import { whenIndexed } from '../../log/index-rebuild.js';
import type { StoredPartition } from '../../log/stored-partition.js';
import type { Cut } from '../../log/truncation.js';
import { BrokerError } from '../../protocol/errors.js';
import type { EpochEnd } from '../kafka-positions.js';
import type { Cursor, OffsetControl } from '../messages.js';
import type { ArchiveUpkeep, CompactionFigures, PartitionSettings, PartitionSpec } from '../partitions.js';
import { type ShardLimits, Stat } from '../setup.js';
import { Appender, type AppenderParts, type AppendOwner } from './appender.js';
import { type CompactionParts, PartitionCompaction } from './compaction.js';
import { type Claimed, type Fence, fencedOff } from './fence.js';
import { checkHeldReads, type Watchable } from './held-read.js';
import type { Maintained, Maintenance } from './maintenance.js';
import { applyOffsetControl, onlyReads, reportOvertaken } from './offset-controls.js';
import type { PartitionArchive } from './partition-archive.js';
import { PartitionReader } from './partition-reader.js';
import type { Poll } from './poll.js';
import { type LaneOwner, type LaneParts, ReadLane } from './read-lane.js';
import { partitionCut, partitionGone } from './refusals.js';
import type { Replica } from './replication/replica.js';
import type { Chore, ShardLoop } from './shard-loop.js';

/** Writes go on during a save. Retention must get its turn even if they outrun every one. */
const MAX_SAVES_BEFORE_REMOVAL = 3;

export type OpenPartitionParts = AppenderParts &
  CompactionParts &
  LaneParts & {
    readonly limits: Pick<ShardLimits, 'syncIntervalMs'>;
    readonly loop: Pick<ShardLoop, 'chore'>;
    readonly stats: Float64Array;
    readonly maintenance: Maintenance;
    readonly diskTurns: LimitFunction;
  };

/** Where a partition starts on every copy: below `floor` the archive has nothing, and below `offset` nobody reads. */
export interface LogStart {
  readonly floor: number;
  readonly offset: number;
}

/** What lasts while a partition is closed and opened again. */
export interface Surroundings extends Watchable {
  readonly fence: Fence;
  readonly replica: Replica | undefined;
}

/** A recovered partition: joins its write side, its read side and its upkeep. */
export class OpenPartition implements AppendOwner, LaneOwner, Maintained {
  readonly stored: StoredPartition;
  readonly replica: Replica | undefined;
  readonly appender: Appender;
  readonly lane: ReadLane;
  /** Undefined unless archiving has ever been on. */
  readonly archive: PartitionArchive | undefined;
  readonly fence: Fence;
  readonly watchable: Watchable;
  settings: PartitionSettings;
  isClosed = false;
  isAwaitingSync = false;
  readonly #parts: OpenPartitionParts;
  readonly #reader: PartitionReader;
  readonly #compaction: PartitionCompaction;
  readonly #statsAt: number;
  readonly #spec: PartitionSpec;
  readonly #retention = new Serial();
  readonly #syncs = new Set<Promise<void>>();
  #recountChore: Chore | undefined;

  constructor(
    parts: OpenPartitionParts,
    stored: StoredPartition,
    row: number,
    spec: PartitionSpec,
    archive: PartitionArchive | undefined,
    surroundings: Surroundings,
  ) {
    this.fence = surroundings.fence;
    this.replica = surroundings.replica;
    this.watchable = surroundings;
    this.archive = archive;
    this.#parts = parts;
    this.stored = stored;
    this.#statsAt = row * Stat.rowLength;
    this.#spec = spec;
    this.settings = spec.settings;
    const reader = new PartitionReader(parts.readMemory, stored.log, spec.partitionId, parts.meter);
    this.#reader = reader;
    this.#compaction = new PartitionCompaction(parts, stored, this, spec);
    this.appender = new Appender(parts, stored, reader, this, spec.settings);
    this.lane = new ReadLane(parts, stored, reader, this);
    stored.log.runInBackground = (work) => parts.loop.track(work.then(() => this.#recountSoon()));
  }

  /** It comes before any other call. */
  async start(): Promise<void> {
    const { log } = this.stored;
    try {
      await this.appender.restore();
      await this.#compaction
        .forgetFrom(log.nextOffset)
        .catch((error) => this.#parts.responder.logDiskError(error));
    } catch (error) {
      this.appender.close();
      throw error;
    }
    this.configure(this.settings);
    if (log.isDirty) this.dirtied();
    this.advanced();
    if (log.mayHaveGaps) this.#recount();
  }

  /** A lost index is rebuilt for it. If that fails, the read that needs the index says why, and it is tried again. */
  #recount(): void {
    if (this.isClosed) return;
    const counting = this.stored.log.recount().then(
      () => this.advanced(),
      () => this.#recountSoon(),
    );
    this.#parts.loop.track(counting);
  }

  /** Gaps that were added up while an index was being rebuilt are too few. */
  #recountSoon(): void {
    if (!this.stored.log.mayHaveGaps) return;
    const { loop, limits } = this.#parts;
    this.#recountChore ??= loop.chore(limits.syncIntervalMs, () => this.#recount());
    this.#recountChore.schedule();
  }

  get firstOffset(): number {
    return (this.archive ?? this.stored.log).firstOffset;
  }

  get #gapCount(): number {
    return this.stored.log.gapCount + (this.archive?.gapCount ?? 0);
  }

  get endOffset(): number {
    return Math.max(this.appender.endOffset, this.stored.log.firstOffset);
  }

  get hasGaps(): boolean {
    return this.#gapCount > 0;
  }

  get cleanedBelow(): number {
    return this.#compaction.cleanedBelow;
  }

  get tombstoneHorizon(): number {
    return this.#compaction.tombstoneHorizon;
  }

  /** Whether nothing was ever stored. */
  get isEmpty(): boolean {
    return this.stored.log.nextOffset === 0 && this.stored.offsets.snapshot().length === 0;
  }

  /** With the archive on, each copy has its own first segment. */
  get logStart(): LogStart {
    const { archive } = this;
    const { log } = this.stored;
    return { floor: archive?.floor ?? 0, offset: archive?.isOn ? log.startOffset : log.firstOffset };
  }

  get mending(): Promise<void> | undefined {
    return this.replica?.mender.attempt;
  }

  /** Readers may see what lies below `offset`, and retention may take it. */
  commit(offset: number): void {
    this.appender.endOffset = offset;
    this.stored.log.sparedFrom = offset;
    this.advanced();
  }

  /** It fails the reads that wait, and all others until it is resumed. */
  suspend(refusal: () => BrokerError): void {
    this.#spoilWindows();
    this.lane.close(refusal);
    this.advanced();
  }

  resume(): void {
    // The cache must reach to the end of the log, and has nothing of what came from another leader.
    this.#reader.forget();
    this.lane.reopen();
  }

  configure(settings: PartitionSettings): void {
    this.settings = settings;
    this.stored.log.segmentBytes = settings.segmentBytes;
    this.stored.log.setCompression(settings.compress);
    this.appender.configure(settings);
    this.archive?.configure(settings);
    this.#compaction.configure(settings);
    this.#parts.maintenance.setRetained(this, settings.expiryMs < Infinity);
    this.replica?.leader?.changed();
  }

  /** A read sees the sends before it, and ends the waits of the owners before its own. */
  beginRead(cursor: Cursor): void {
    this.#raiseFence(cursor);
    this.appender.write();
  }

  poll(poll: Poll): void {
    this.beginRead(poll.request);
    poll.after = this.appender.unsyncedWriteOf(poll.request.clientId);
    const fence = this.replica?.leader?.unconfirmedFence;
    if (fence && poll.request.generation > 0) poll.after = poll.after ? both(poll.after, fence) : fence;
    this.lane.add(poll);
  }

  #raiseFence(claimed: Claimed): void {
    if (!this.fence.raise(claimed)) return;
    this.replica?.leader?.tellFence(claimed.consumerKey, claimed.generation);
    this.#tellWaiters();
  }

  controlOffset(call: number, control: OffsetControl): void {
    const { responder } = this.#parts;
    // Checked as it comes, since the lane keeps it ahead of whatever a later owner does with the offset.
    if (this.fence.isStale(control)) {
      responder.failed(call, fencedOff());
      return;
    }
    this.#raiseFence(control);
    const run = () => {
      const { offsets } = this.stored;
      const isRead = onlyReads(control);
      // A consumer whose first position is lost would take what is sent meanwhile for old.
      const isFirst = control.action === 'commit' && offsets.position(control.consumerKey) === undefined;
      const apply = () => applyOffsetControl(this.stored, this, control);
      const value = isRead ? apply() : this.#changeOffsets(apply);
      const sync = isRead
        ? this.#whenSettled()
        : isFirst
          ? this.#withCopies(this.#syncInTurn())
          : this.offsetsChanged();
      if (sync)
        responder.answer(
          call,
          sync.then(() => value),
        );
      else responder.value(call, value);
      if (!isRead) this.#tellWaiters();
    };
    this.lane.add({ call, clientId: undefined, consumerKey: control.consumerKey, run });
  }

  async countFrom(offset: number): Promise<number> {
    const { log } = this.stored;
    const count = await log.countFrom(offset);
    // Readers do not see what still waits for its sync.
    const unseenCount = log.nextOffset - Math.max(offset, this.endOffset);
    return count - Math.max(0, unseenCount) + ((await this.archive?.countFrom(offset)) ?? 0);
  }

  epochEnd(leaderEpoch: number): EpochEnd | undefined {
    const epochs = this.stored.log.epochs.all;
    const index = epochs.findLastIndex(({ ordinal }) => ordinal <= leaderEpoch);
    const epoch = epochs[index];
    return (
      epoch && { leaderEpoch: epoch.ordinal, endOffset: epochs[index + 1]?.startOffset ?? this.endOffset }
    );
  }

  async offsetAtProducerTime(wanted: number): Promise<number> {
    const { log } = this.stored;
    const timestamp = wanted === Infinity ? await log.largestProducerTime() : wanted;
    const archived = wanted === Infinity ? undefined : this.archive?.offsetBefore(wanted);
    const offset = archived ?? (await log.offsetAtProducerTime(timestamp));
    return Math.min(Math.max(offset, this.firstOffset), this.endOffset);
  }

  nameConsumer(consumerKey: number, name: string): void {
    this.stored.offsets.name(consumerKey, name);
  }

  /** Messages go first: recovery pulls back an offset that names one which a power cut took. */
  offsetsChanged(): Promise<void> | undefined {
    if (this.settings.persistOffsets) return this.#withCopies(this.syncFiles());
    this.dirtied();
    return this.replica?.leader?.whenCommitted();
  }

  storePolled(consumerKey: number, offset: number): void {
    if (this.replica) this.#storePolledCopy(consumerKey, offset);
    else this.stored.offsets.set(consumerKey, offset);
  }

  /** A closure in `storePolled` itself would cost a lone node's polls an allocation. */
  #storePolledCopy(consumerKey: number, offset: number): void {
    this.#changeOffsets(() => this.stored.offsets.set(consumerKey, offset));
  }

  #changeOffsets<Value>(change: () => Value): Value {
    this.replica?.writingLeader();
    try {
      return change();
    } catch (error) {
      this.replica?.writeFailed(error);
      throw error;
    }
  }

  #withCopies(sync: Promise<void>): Promise<void> {
    const leader = this.replica?.leader;
    return leader ? Promise.all([sync, leader.whenCommitted()]).then(ignore) : sync;
  }

  /** A stored offset is not shown while a failover could still undo it. */
  #whenSettled(): Promise<void> | undefined {
    const leader = this.replica?.leader;
    return leader?.hasUnconfirmedChanges ? leader.whenCommitted() : undefined;
  }

  dirtied(): void {
    if (!this.isAwaitingSync) this.#parts.maintenance.needsSync(this);
  }

  advanced(): void {
    if (this.isClosed) return;
    const { stats } = this.#parts;
    const { log } = this.stored;
    stats[this.#statsAt + Stat.firstOffset] = this.firstOffset;
    stats[this.#statsAt + Stat.nextOffset] = this.endOffset;
    stats[this.#statsAt + Stat.gapCount] = this.#gapCount;
    stats[this.#statsAt + Stat.leaderEpoch] = this.replica?.isServing === false ? 0 : log.epochs.ordinal;
    stats[this.#statsAt + Stat.sizeBytes] = log.sizeBytes;
    stats[this.#statsAt + Stat.segmentCount] = log.segmentCount + (this.archive?.segmentCount ?? 0);
    this.#tellWaiters();
  }

  /** As `sync`, and a leader has its followers sync too. */
  flush(): Promise<void> {
    const leader = this.replica?.leader;
    if (leader === undefined || leader.writeRefusal()) return this.sync();
    leader.tellToSync();
    return this.#withCopies(this.sync());
  }

  async sync(): Promise<void> {
    await this.syncFiles();
    for (const checkpoint of this.appender.checkpoints)
      if (checkpoint.isDue && !this.isClosed) await checkpoint.save();
  }

  /** A topic's size cap covers partitions of several shards, so the coordinator works out `maxBytes`. */
  enforceRetention(maxBytes = Infinity): Promise<void> {
    return this.#retention
      .run(async () => {
        // Each copy moves its own segments to the archive, but only a leader deletes.
        if (this.isClosed || !(this.#decides || this.archive?.isOn)) return;
        const { log } = this.stored;
        const { firstOffset, activeOffset } = log;
        const retention = { expiryMs: this.settings.expiryMs, maxBytes };
        const enforce = () =>
          this.archive
            ? this.archive.enforceRetention(retention, () => this.advanced())
            : log.enforceRetention(retention);
        await whenIndexed(() =>
          this.#afterCheckpoints(
            () => log.retainedFrom(retention),
            async () => (this.isClosed ? undefined : this.#overtaking(enforce)),
          ),
        );
        if (log.firstOffset > firstOffset || log.activeOffset > activeOffset) this.dirtied();
      })
      .finally(() => this.replica?.leader?.tellShape());
  }

  /** Whether it stands alone, or leads with enough copies. */
  get #decides(): boolean {
    const { replica } = this;
    return replica === undefined || (replica.isServing && replica.leader?.writeRefusal() === undefined);
  }

  /** Removes what the leader has removed. Undefined if there is nothing to do. */
  moveStart({ floor, offset }: LogStart): Promise<void> | undefined {
    const { archive } = this;
    const { log } = this.stored;
    const below = Math.min(Math.max(floor, offset), log.nextOffset);
    const wholeCount = () => log.countBelow(below + 1) - 1;
    const raisesFloor = archive !== undefined && Math.min(floor, below) > archive.floor;
    if (!raisesFloor && below <= this.firstOffset && wholeCount() <= 0) return undefined;
    const removeLocal = async () => {
      // It needs no room on the disk, but it would leave a hole behind archived segments that still show.
      if (!archive?.isOn || floor >= below) await this.#showing(log.deleteSegments(wholeCount()));
      if (below > this.firstOffset || wholeCount() > 0) await log.deleteBefore(below);
      log.dropFalseTime();
    };
    const remove = async () => {
      if (this.isClosed) return;
      await (raisesFloor ? archive.dropBelow(Math.min(floor, below), removeLocal) : removeLocal());
      this.advanced();
    };
    return this.#afterCheckpoints(() => below, remove);
  }

  /** Only the log is replayed, so the producers and ids of records that leave it must have been saved. */
  async #afterCheckpoints(removedBelow: () => number, remove: () => Promise<void>): Promise<void> {
    for (let left = MAX_SAVES_BEFORE_REMOVAL; left > 0 && !this.isClosed; left--) {
      const lacking = this.appender.checkpoints.filter(
        (checkpoint) => checkpoint.isBehind && checkpoint.lacksBelow(removedBelow()),
      );
      if (lacking.length === 0) break;
      try {
        for (const checkpoint of lacking) if (!this.isClosed) await checkpoint.save();
      } catch (error) {
        // Only the removal can free a full disk.
        if (error instanceof LogError && error.code === 'DISK_FULL') break;
        if (!this.isClosed) throw error;
      }
    }
    await remove();
  }

  /** For a removal that nobody asked for, and that hides its messages before it first waits. */
  #overtaking(remove: () => Promise<void>): Promise<void> {
    const formerOffset = this.firstOffset;
    const formerGapCount = this.#gapCount;
    const removal = this.#showing(remove());
    if (this.firstOffset > formerOffset)
      reportOvertaken(
        this.#parts.meter,
        this.#parts.responder.report,
        this.#spec,
        this.stored.offsets,
        formerOffset,
        this.firstOffset,
        this.firstOffset - formerOffset - (formerGapCount - this.#gapCount),
      );
    return removal;
  }

  deleteSegments(count: number): Promise<void> {
    return this.#afterCheckpoints(
      () => this.stored.log.offsetAfter(count),
      () => this.#deleteSegments(count),
    );
  }

  async #deleteSegments(count: number): Promise<void> {
    if (this.isClosed) throw partitionGone();
    const { log } = this.stored;
    if (this.archive && count > 0) {
      const offset = this.archive.offsetAfter(count);
      const removeLocal = () => this.#showing(log.deleteSegments(log.countBelow(offset)));
      await this.#showing(this.archive.dropBelow(offset, removeLocal));
    } else {
      await this.#showing(log.deleteSegments(count));
    }
    this.dirtied();
  }

  async deleteBefore(offset: number): Promise<void> {
    if (offset > this.endOffset) {
      const message = `The log ends at offset ${this.endOffset}, so it cannot start at ${offset}.`;
      throw new BrokerError('invalidOffset', message);
    }
    if (offset <= this.firstOffset) return;
    const { archive } = this;
    const remove = async () => {
      if (this.isClosed) throw partitionGone();
      await (archive ?? this.stored.log).deleteBefore(offset).finally(() => this.advanced());
    };
    await this.#retention.run(() => this.#afterCheckpoints(() => offset, remove));
  }

  /** A leader's followers start theirs once its own has ended. */
  async compact(): Promise<CompactionFigures> {
    const figures = await this.#compaction.compact();
    this.replica?.leader?.tell({ compacts: true });
    return figures;
  }

  compactInBackground(): Promise<void> {
    return this.#compaction.compactInBackground();
  }

  /** Only committed messages may replace others, and a follower starts no segment. */
  get compactableOffset(): number {
    const { log } = this.stored;
    return this.#decides
      ? log.nextOffset
      : log.offsetAfter(Math.max(0, log.countBelow(this.endOffset + 1) - 1));
  }

  seal(): Promise<number> | undefined {
    const offset = this.compactableOffset;
    const leader = this.replica?.leader;
    if (!this.#decides) return Promise.resolve(offset);
    this.stored.log.roll();
    leader?.tellShape();
    return leader?.whenCommitted(offset).then(() => offset);
  }

  /** It is about to be sent records from which tombstones below `offset` may have gone. */
  inheritHorizon(offset: number): Promise<void> {
    return this.#compaction.raiseHorizon(offset);
  }

  foundDamage(fromOffset: number): void {
    if (!this.isClosed) this.replica?.mender.suspect(fromOffset);
  }

  /** Nothing that was read before may be served again, here or by a port. */
  rewritten(): void {
    if (this.isClosed) return;
    this.#spoilWindows();
    this.#reader.forget();
    this.advanced();
  }

  async keepArchiveUp(upkeep: ArchiveUpkeep): Promise<void> {
    const { archive } = this;
    if (archive) await this.#overtaking(() => archive.keepUp(upkeep));
    this.replica?.leader?.tellShape();
  }

  async purge(): Promise<void> {
    await this.#saveCheckpoints();
    // On a full disk, it hides the last segment only after the others are gone.
    const purge = () => this.#showing(this.stored.purge()).finally(() => this.advanced());
    await this.#showing(this.archive?.dropBelow(this.stored.log.nextOffset, purge) ?? purge());
    this.stored.log.dropFalseTime();
    await this.appender.forgetIds().catch((error) => this.#parts.responder.logDiskError(error));
  }

  /** A cut names a position, which a rewrite would move. Compaction stays stopped if there is one. */
  async withoutCompaction(find: () => Promise<Cut | undefined>): Promise<Cut | undefined> {
    await this.#compaction.stop();
    let cut: Cut | undefined;
    try {
      cut = await find();
      return cut;
    } finally {
      if (cut === undefined) this.#compaction.resume();
    }
  }

  cutAt(offset: number): Cut | undefined {
    const { log } = this.stored;
    if (offset >= log.firstOffset) return log.cutAt(offset);
    const message = `A log cannot be cut at offset ${offset}, before its first, ${log.firstOffset}.`;
    throw new BrokerError('invalidOffset', message);
  }

  /** It ends closed, whatever the outcome. */
  async truncate(cut: Cut): Promise<void> {
    this.#stopServing(partitionCut);
    try {
      await this.#drain();
      for (const checkpoint of this.appender.checkpoints) await checkpoint.rewind(cut.offset);
      await this.stored.truncate(cut);
    } finally {
      this.appender.close();
      await this.stored.close();
    }
  }

  async close(how: 'keep' | 'destroy'): Promise<void> {
    this.#stopServing(partitionGone);
    await this.#compaction.stop();
    if (how === 'keep') {
      await this.#drain();
      await this.#saveCheckpoints();
    }
    this.appender.close();
    await (how === 'keep' ? this.stored.close() : this.stored.destroy());
  }

  #spoilWindows(): void {
    const { stats } = this.#parts;
    stats[this.#statsAt + Stat.closeCount] = (stats[this.#statsAt + Stat.closeCount] as number) + 1;
  }

  #stopServing(refusal: () => BrokerError): void {
    this.#spoilWindows();
    this.isClosed = true;
    this.#parts.maintenance.setRetained(this, false);
    this.archive?.close();
    this.lane.close(refusal);
    this.#tellWaiters();
  }

  /** A send or commit that waits for its sync is stored, and must not be told that the partition is gone. */
  #drain(): Promise<unknown> {
    return Promise.allSettled([this.appender.drain(), ...this.#syncs]);
  }

  /** A wide topic's first commits come all at once, and must not fill the threads that other syncs wait for. */
  #syncInTurn(): Promise<void> {
    return this.#parts.diskTurns(() => this.syncFiles());
  }

  syncFiles(): Promise<void> {
    const sync = syncFiles(this.stored);
    const ended = () => this.#syncs.delete(sync);
    this.#syncs.add(sync);
    sync.then(ended, ended);
    return sync;
  }

  /** A full disk must not stop a purge or a clean stop, and the log says most of what a checkpoint does. */
  async #saveCheckpoints(): Promise<void> {
    for (const checkpoint of this.appender.checkpoints) {
      if (checkpoint.isBehind)
        await checkpoint.save().catch((error) => this.#parts.responder.logDiskError(error));
    }
  }

  /** A removal hides its messages before it first waits, so the stats can follow at once. */
  #showing(removal: Promise<void>): Promise<void> {
    this.advanced();
    return removal;
  }

  #tellWaiters(): void {
    this.lane.changed();
    checkHeldReads(this.watchable);
  }
}

function both(first: { isAnswered: boolean }, second: { isAnswered: boolean }) {
  return {
    get isAnswered() {
      return first.isAnswered && second.isAnswered;
    },
  };
}

async function syncFiles({ log, offsets }: StoredPartition): Promise<void> {
  if (log.isDirty) await log.sync();
  if (offsets.isDirty) await offsets.sync();
}
