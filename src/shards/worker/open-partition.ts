import type { LimitFunction } from 'p-limit';
import { ignore } from '../../base/errors.js';
import type { StoredPartition } from '../../log/stored-partition.js';
import type { Cut } from '../../log/truncation.js';
import { BrokerError } from '../../protocol/errors.js';
import type { EpochEnd } from '../kafka-positions.js';
import type { Cursor, OffsetControl } from '../messages.js';
import type { CompactionFigures, PartitionSettings, PartitionSpec } from '../partitions.js';
import { type ShardLimits, Stat } from '../setup.js';
import { Appender, type AppenderParts, type AppendOwner } from './appender.js';
import { type CompactionParts, PartitionCompaction } from './compaction.js';
import { type Claimed, type Fence, fencedOff } from './fence.js';
import { checkHeldReads, type Watchable } from './held-read.js';
import type { Maintained, Maintenance } from './maintenance.js';
import { applyOffsetControl, onlyReads } from './offset-controls.js';
import type { PartitionArchive } from './partition-archive.js';
import { PartitionReader } from './partition-reader.js';
import type { Poll } from './poll.js';
import { type LaneOwner, type LaneParts, ReadLane } from './read-lane.js';
import { partitionCut, partitionGone } from './refusals.js';
import { Removals } from './removals.js';
import { leaderChanged } from './replication/refusals.js';
import type { Replica } from './replication/replica.js';
import type { Chore, ShardLoop } from './shard-loop.js';

export type OpenPartitionParts = AppenderParts &
  CompactionParts &
  LaneParts & {
    readonly limits: Pick<ShardLimits, 'syncIntervalMs'>;
    readonly loop: Pick<ShardLoop, 'chore'>;
    readonly stats: Float64Array;
    readonly maintenance: Maintenance;
    readonly diskTurns: LimitFunction;
  };

/** What lasts while a partition is closed and opened again. */
export interface Surroundings extends Watchable {
  readonly fence: Fence;
  readonly replica: Replica | undefined;
}

/** A recovered partition: joins its write side, its read side and its upkeep. */
export class OpenPartition implements AppendOwner, LaneOwner, Maintained {
  readonly spec: PartitionSpec;
  readonly stored: StoredPartition;
  readonly removals: Removals;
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
    this.spec = spec;
    this.settings = spec.settings;
    const reader = new PartitionReader(parts.readMemory, stored.log, spec.partitionId, parts.meter);
    this.#reader = reader;
    this.#compaction = new PartitionCompaction(parts, stored, this, spec);
    this.appender = new Appender(parts, stored, reader, this, spec.settings);
    this.removals = new Removals(parts, this);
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

  get gapCount(): number {
    return this.stored.log.gapCount + (this.archive?.gapCount ?? 0);
  }

  get endOffset(): number {
    return Math.max(this.appender.endOffset, this.stored.log.firstOffset);
  }

  get hasGaps(): boolean {
    return this.gapCount > 0;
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
    stats[this.#statsAt + Stat.gapCount] = this.gapCount;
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

  enforceRetention(): Promise<void> {
    return this.removals.enforceRetention();
  }

  /** Whether it stands alone, or leads with enough copies. */
  get decides(): boolean {
    const { replica } = this;
    return replica === undefined || (replica.isServing && replica.leader?.writeRefusal() === undefined);
  }

  /** A leader's followers start theirs once its own has ended. */
  async compact(): Promise<CompactionFigures> {
    const leader = this.replica?.leader;
    const figures = await this.#compaction.compact().catch((error) => {
      // A former leader's files are closed to be cut, though the partition is still there.
      throw this.replica?.leader === leader ? error : leaderChanged();
    });
    this.replica?.leader?.tell({ compacts: true });
    return figures;
  }

  compactInBackground(): Promise<void> {
    return this.#compaction.compactInBackground();
  }

  /** Only committed messages may replace others, and a follower starts no segment. */
  get compactableOffset(): number {
    const { log } = this.stored;
    return this.decides
      ? log.nextOffset
      : log.offsetAfter(Math.max(0, log.countBelow(this.endOffset + 1) - 1));
  }

  seal(): Promise<number> | undefined {
    const offset = this.compactableOffset;
    const leader = this.replica?.leader;
    if (!this.decides) return Promise.resolve(offset);
    this.stored.log.roll();
    leader?.tellShape();
    return leader?.whenCommitted(offset).then(() => offset);
  }

  /** It is about to be sent records from which tombstones below `offset` may have gone. */
  inheritHorizon(offset: number): Promise<void> {
    return this.#compaction.raiseHorizon(offset);
  }

  get compactedBelow(): number {
    return this.#compaction.compactedBelow;
  }

  inheritCompactedBelow(offset: number): Promise<void> | undefined {
    return this.#compaction.inheritCompactedBelow(offset);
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
      await this.removals.saveCheckpoints();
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
