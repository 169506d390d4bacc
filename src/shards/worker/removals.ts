import { Serial } from '../../base/serial.js';
import { LogError } from '../../log/errors.js';
import { whenIndexed } from '../../log/index-rebuild.js';
import { BrokerError } from '../../protocol/errors.js';
import type { ArchiveUpkeep } from '../partitions.js';
import { reportOvertaken } from './offset-controls.js';
import type { OpenPartition, OpenPartitionParts } from './open-partition.js';
import { partitionGone } from './refusals.js';

/** Writes go on during a save. Retention must get its turn even if they outrun every one. */
const MAX_SAVES_BEFORE_REMOVAL = 3;

/** Where a partition starts on every copy: below `floor` the archive has nothing, and below `offset` nobody reads. */
export interface LogStart {
  readonly floor: number;
  readonly offset: number;
}

type RemovalParts = Pick<OpenPartitionParts, 'meter' | 'responder'>;

/** All that takes messages from the front of one partition. */
export class Removals {
  readonly #parts: RemovalParts;
  readonly #partition: OpenPartition;
  readonly #retention = new Serial();

  constructor(parts: RemovalParts, partition: OpenPartition) {
    this.#parts = parts;
    this.#partition = partition;
  }

  /** Only what was removed on purpose, as files can be lost. With the archive on, each copy has its own first segment. */
  get start(): LogStart {
    const { archive } = this.#partition;
    const { log } = this.#partition.stored;
    if (archive === undefined) return { floor: 0, offset: log.removedBelow };
    const offset = archive.isOn ? log.startOffset : Math.max(log.removedBelow, archive.offloadedBelow);
    return { floor: archive.floor, offset };
  }

  /** In a cluster it notes where a removal has left the start, so that a later opening can tell that from a loss. */
  async #notingStart(remove: () => Promise<void>): Promise<void> {
    const { replica, archive, stored } = this.#partition;
    const formerOffset = stored.log.firstOffset;
    try {
      await remove();
    } finally {
      if (replica && !archive && stored.log.firstOffset > formerOffset)
        await this.#noteStart(stored.log.firstOffset);
    }
  }

  async #noteStart(offset: number): Promise<void> {
    await this.#partition.stored.log.deleteBefore(offset).catch((error) => {
      if (!this.#partition.isClosed) this.#parts.responder.logDiskError(error);
    });
  }

  /** A topic's size cap covers partitions of several shards, so the coordinator works out `maxBytes`. */
  enforceRetention(maxBytes = Infinity): Promise<void> {
    return this.#retention
      .run(async () => {
        // Each copy moves its own segments to the archive, but only a leader deletes.
        if (this.#partition.isClosed || !(this.#partition.decides || this.#partition.archive?.isOn)) return;
        const { log } = this.#partition.stored;
        const { firstOffset, activeOffset } = log;
        const retention = { expiryMs: this.#partition.settings.expiryMs, maxBytes };
        const enforce = () =>
          this.#partition.archive
            ? this.#partition.archive.enforceRetention(retention, () => this.#partition.advanced())
            : log.enforceRetention(retention);
        await whenIndexed(() =>
          this.#afterCheckpoints(
            () => log.retainedFrom(retention),
            async () => (this.#partition.isClosed ? undefined : this.#overtaking(enforce)),
          ),
        );
        if (log.firstOffset > firstOffset || log.activeOffset > activeOffset) this.#partition.dirtied();
      })
      .finally(() => this.#partition.replica?.leader?.tellShape());
  }

  /** Removes what the leader has removed. Undefined if there is nothing to do. */
  moveStart({ floor, offset }: LogStart): Promise<void> | undefined {
    const { archive } = this.#partition;
    const { log } = this.#partition.stored;
    const below = Math.min(Math.max(floor, offset), log.nextOffset);
    const wholeCount = () => log.countBelow(below + 1) - 1;
    const raisesFloor = archive !== undefined && Math.min(floor, below) > archive.floor;
    if (!raisesFloor && below <= this.#partition.firstOffset && wholeCount() <= 0)
      return !archive && below > log.startOffset ? this.#noteStart(below) : undefined;
    const removeLocal = async () => {
      // It needs no room on the disk, but it would leave a hole behind archived segments that still show.
      if (!archive?.isOn || floor >= below) await this.#showing(log.deleteSegments(wholeCount()));
      if (below > this.#partition.firstOffset || wholeCount() > 0) await log.deleteBefore(below);
      log.dropFalseTime();
    };
    const remove = async () => {
      if (this.#partition.isClosed) return;
      await (raisesFloor ? archive.dropBelow(Math.min(floor, below), removeLocal) : removeLocal());
      this.#partition.advanced();
    };
    return this.#afterCheckpoints(() => below, remove);
  }

  /** Only the log is replayed, so the producers and ids of records that leave it must have been saved. */
  async #afterCheckpoints(removedBelow: () => number, remove: () => Promise<void>): Promise<void> {
    for (let left = MAX_SAVES_BEFORE_REMOVAL; left > 0 && !this.#partition.isClosed; left--) {
      const lacking = this.#partition.appender.checkpoints.filter(
        (checkpoint) => checkpoint.isBehind && checkpoint.lacksBelow(removedBelow()),
      );
      if (lacking.length === 0) break;
      try {
        for (const checkpoint of lacking) if (!this.#partition.isClosed) await checkpoint.save();
      } catch (error) {
        // Only the removal can free a full disk.
        if (error instanceof LogError && error.code === 'DISK_FULL') break;
        if (!this.#partition.isClosed) throw error;
      }
    }
    await this.#notingStart(remove);
  }

  /** For a removal that nobody asked for, and that hides its messages before it first waits. */
  #overtaking(remove: () => Promise<void>): Promise<void> {
    const formerOffset = this.#partition.firstOffset;
    const formerGapCount = this.#partition.gapCount;
    const removal = this.#showing(remove());
    if (this.#partition.firstOffset > formerOffset)
      reportOvertaken(
        this.#parts.meter,
        this.#parts.responder.report,
        this.#partition.spec,
        this.#partition.stored.offsets,
        formerOffset,
        this.#partition.firstOffset,
        this.#partition.firstOffset - formerOffset - (formerGapCount - this.#partition.gapCount),
      );
    return removal;
  }

  deleteSegments(count: number): Promise<void> {
    return this.#afterCheckpoints(
      () => this.#partition.stored.log.offsetAfter(count),
      () => this.#deleteSegments(count),
    );
  }

  async #deleteSegments(count: number): Promise<void> {
    if (this.#partition.isClosed) throw partitionGone();
    const { log } = this.#partition.stored;
    if (this.#partition.archive && count > 0) {
      const offset = this.#partition.archive.offsetAfter(count);
      const removeLocal = () => this.#showing(log.deleteSegments(log.countBelow(offset)));
      await this.#showing(this.#partition.archive.dropBelow(offset, removeLocal));
    } else {
      await this.#showing(log.deleteSegments(count));
    }
    this.#partition.dirtied();
  }

  async deleteBefore(offset: number): Promise<void> {
    if (offset > this.#partition.endOffset) {
      const message = `The log ends at offset ${this.#partition.endOffset}, so it cannot start at ${offset}.`;
      throw new BrokerError('invalidOffset', message);
    }
    if (offset <= this.#partition.firstOffset) return;
    const { archive } = this.#partition;
    const remove = async () => {
      if (this.#partition.isClosed) throw partitionGone();
      await (archive ?? this.#partition.stored.log)
        .deleteBefore(offset)
        .finally(() => this.#partition.advanced());
    };
    await this.#retention.run(() => this.#afterCheckpoints(() => offset, remove));
  }

  async keepArchiveUp(upkeep: ArchiveUpkeep): Promise<void> {
    const { archive } = this.#partition;
    if (archive) await this.#overtaking(() => archive.keepUp(upkeep));
    this.#partition.replica?.leader?.tellShape();
  }

  async purge(): Promise<void> {
    await this.saveCheckpoints();
    // On a full disk, it hides the last segment only after the others are gone.
    const purge = () =>
      this.#showing(this.#partition.stored.purge()).finally(() => this.#partition.advanced());
    await this.#showing(
      this.#partition.archive?.dropBelow(this.#partition.stored.log.nextOffset, purge) ??
        this.#notingStart(purge),
    );
    this.#partition.stored.log.dropFalseTime();
    await this.#partition.appender.forgetIds().catch((error) => this.#parts.responder.logDiskError(error));
  }

  /** A full disk must not stop a purge or a clean stop, and the log says most of what a checkpoint does. */
  async saveCheckpoints(): Promise<void> {
    for (const checkpoint of this.#partition.appender.checkpoints) {
      if (checkpoint.isBehind)
        await checkpoint.save().catch((error) => this.#parts.responder.logDiskError(error));
    }
  }

  /** A removal hides its messages before it first waits, so the stats can follow at once. */
  #showing(removal: Promise<void>): Promise<void> {
    this.#partition.advanced();
    return removal;
  }
}
