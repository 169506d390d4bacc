import { isDeepStrictEqual } from 'node:util';
import { ignore, messageOf } from '../../base/errors.js';
import { Count, type Meter } from '../../base/meter.js';
import type { Compactor } from '../../log/compaction/compactor.js';
import { CompactionHistory, HISTORY_STEM } from '../../log/compaction/history.js';
import type { RemovalRule } from '../../log/compaction/thinner.js';
import { LogError } from '../../log/errors.js';
import type { LogStore } from '../../log/log-store.js';
import type { StoredPartition } from '../../log/stored-partition.js';
import { BrokerError } from '../../protocol/errors.js';
import type {
  CompactionFigures,
  CompactionSettings,
  PartitionSettings,
  PartitionSpec,
} from '../partitions.js';
import type { ShardLimits } from '../setup.js';
import { compactLog, type PassOutcome } from './compaction-pass.js';
import type { Compacted, Compactions } from './compactions.js';
import type { PartitionArchive } from './partition-archive.js';
import { partitionGone } from './refusals.js';
import type { Checkpoint } from './repeats/checkpoint.js';
import type { Responder } from './responder.js';

/** Less than this, or than a segment, is left until it has waited. */
const MIN_DIRTY_BYTES = 16 << 20;
/** Work that is not urgent waits this many retention intervals, */
const WAIT_INTERVALS = 6;
/** and longer in a large partition, as each pass reads all of it: a second for each MB. */
const WAIT_MICROSECONDS_FOR_A_BYTE = 1;
/** As for the segment that is being written. */
const SEGMENT_SHARE_OF_EXPIRY = 0.1;

export interface CompactionParts {
  readonly limits: Pick<ShardLimits, 'retentionIntervalMs'>;
  readonly store: LogStore;
  readonly compactions: Compactions;
  readonly responder: Pick<Responder, 'report'>;
  readonly meter: Meter | undefined;
}

export interface CompactionOwner {
  readonly archive: PartitionArchive | undefined;
  readonly firstOffset: number;
  /** Set in a cluster. */
  readonly replica: unknown;
  readonly appender: { readonly checkpoints: readonly Checkpoint[] };
  /** What a pass would cover now. */
  readonly compactableOffset: number;
  /** Ends the segment being written, if this copy may. Resolves with where a pass is to end, if that needs a wait. */
  seal(): Promise<number> | undefined;
  /** Segments have other contents now. */
  rewritten(): void;
  foundDamage(fromOffset: number): void;
}

/** Decides when one partition is compacted, and what may go. */
export class PartitionCompaction implements Compacted {
  readonly #parts: CompactionParts;
  readonly #stored: StoredPartition;
  readonly #owner: CompactionOwner;
  readonly #spec: PartitionSpec;
  readonly #history: CompactionHistory;
  #settings: PartitionSettings;
  /** For the passes that were asked for under the present settings. */
  #abort = new AbortController();
  /** A pass that has not begun, which later callers share. */
  #queued: Promise<CompactionFigures> | undefined;
  /** What a pass is doing with the partition's files. */
  #fileWork: Promise<unknown> | undefined;
  #waitsSince: number | undefined;
  #hasFailed = false;

  constructor(parts: CompactionParts, stored: StoredPartition, owner: CompactionOwner, spec: PartitionSpec) {
    this.#parts = parts;
    this.#stored = stored;
    this.#owner = owner;
    this.#spec = spec;
    this.#settings = spec.settings;
    // The history is saved before the first gap is made. Where it is lost, any tombstone may have gone.
    const saved = stored.readSideFile(HISTORY_STEM);
    this.#history = new CompactionHistory(
      saved,
      parts.store.steadyNow(),
      this.#mayHaveGaps ? stored.log.nextOffset : 0,
    );
  }

  get cleanedBelow(): number {
    return this.#history.cleaned.offsetAt(Infinity);
  }

  get tombstoneHorizon(): number {
    return this.#history.tombstoneHorizon;
  }

  /** Messages below it may have replaced earlier ones, which a cut would not bring back. */
  get compactedBelow(): number {
    return this.#mayHaveGaps ? this.#history.seen.lastOffset : 0;
  }

  get #mayHaveGaps(): boolean {
    return this.#stored.log.mayHaveGaps || (this.#owner.archive?.gapCount ?? 0) > 0;
  }

  /** It has been sent another copy's records. Undefined if there is nothing to save. */
  inheritCompactedBelow(offset: number): Promise<void> | undefined {
    if (!this.#mayHaveGaps || offset <= this.compactedBelow) return undefined;
    this.#history.seen.note(offset, this.#parts.store.steadyNow());
    return this.#saveHistory();
  }

  configure(settings: PartitionSettings): void {
    if (!isDeepStrictEqual(settings.compaction, this.#settings.compaction)) {
      this.#abort.abort(
        new BrokerError('invalidOptionValue', "The topic's options changed during its compaction."),
      );
      this.#abort = new AbortController();
    }
    this.#settings = settings;
    this.#parts.compactions.setWatched(this, settings.compaction !== undefined);
  }

  /** After a cut, or the restore of an older log. Nothing may have been appended since. */
  async forgetFrom(offset: number): Promise<void> {
    if (this.#history.forgetFrom(offset)) await this.#saveHistory();
  }

  /** Covers all that has been written. */
  compact(): Promise<CompactionFigures> {
    this.#queued ??= this.#parts.compactions.inTurn(async (compactor) => {
      this.#queued = undefined;
      const { signal } = this.#abort;
      try {
        return await this.#passes(compactor, signal);
      } catch (error) {
        signal.throwIfAborted();
        this.#hasFailed = true;
        this.#parts.meter?.add(Count.compactionFailures, 1);
        throw error;
      } finally {
        this.#waitsSince = undefined;
      }
    });
    return this.#queued;
  }

  async compactIfDue(): Promise<void> {
    const { signal } = this.#abort;
    if (!signal.aborted && this.#isDue()) await this.compactInBackground();
  }

  /** It logs a failure. */
  async compactInBackground(): Promise<void> {
    const { signal } = this.#abort;
    await this.compact().catch((error) => {
      if (!(error instanceof LogError || error instanceof BrokerError)) throw error;
      if (signal.aborted) return;
      const { streamId, topicId, partitionId } = this.#spec;
      const message = `A compaction failed, and will be tried again. ${messageOf(error)}`;
      this.#parts.responder.report('warn', message, { streamId, topicId, partitionId });
    });
  }

  /** Once it resolves, no pass touches the partition's files. */
  async stop(): Promise<void> {
    this.#parts.compactions.setWatched(this, false);
    this.#abort.abort(partitionGone());
    await this.#fileWork?.catch(ignore);
  }

  resume(): void {
    this.#abort = new AbortController();
    this.configure(this.#settings);
  }

  #isDue(): boolean {
    const { compaction, segmentBytes } = this.#settings;
    if (compaction === undefined) return false;
    const { store, limits } = this.#parts;
    const { log } = this.#stored;
    const { scannedBelow, youngSince, tombstonesFrom } = this.#history;
    const now = store.steadyNow();
    const { compactableOffset, firstOffset } = this.#owner;
    if (compactableOffset < Math.min(scannedBelow, log.nextOffset)) return false;
    const hasNew = compactableOffset > Math.max(scannedBelow, firstOffset);
    const rule = this.#ruleAt(now, compaction);
    if (!hasNew && !(youngSince < rule.removableUpTo) && rule.dropsTombstonesBelow <= tombstonesFrom)
      return false;

    if (hasNew && !this.#hasFailed) {
      let cleanBytes = 0;
      for (const segment of log.sealedSegments)
        if (segment.nextOffset <= scannedBelow) cleanBytes += segment.sizeBytes;
      const enoughBytes = Math.max(cleanBytes, Math.min(segmentBytes, MIN_DIRTY_BYTES));
      if (log.sizeBytes - cleanBytes >= enoughBytes) return true;
    }
    this.#waitsSince ??= now;
    const leastWait = WAIT_INTERVALS * limits.retentionIntervalMs * 1000;
    return now - this.#waitsSince >= Math.max(leastWait, log.sizeBytes * WAIT_MICROSECONDS_FOR_A_BYTE);
  }

  #ruleAt(now: number, { minAgeMs, tombstoneMs }: CompactionSettings): RemovalRule {
    const { seen, cleaned } = this.#history;
    const dropsTombstonesBelow = cleaned.offsetAt(now - tombstoneMs * 1000);
    if (minAgeMs === 0) return { removableUpTo: Infinity, oldBelow: 0, dropsTombstonesBelow };
    const removableUpTo = now - minAgeMs * 1000;
    return { removableUpTo, oldBelow: seen.offsetAt(removableUpTo), dropsTombstonesBelow };
  }

  /**
   * A tombstone that is not kept at all still takes a second pass. If the horizon rose while its values could be read,
   * a reader who began in between would get a value, miss the tombstone, and see no sign of it.
   */
  async #passes(compactor: Compactor, signal: AbortSignal): Promise<CompactionFigures> {
    const first = await this.#pass(compactor, signal);
    const { cleaned, tombstonesFrom } = this.#history;
    if (this.#settings.compaction?.tombstoneMs !== 0 || cleaned.lastOffset <= tombstonesFrom) return first;
    const second = await this.#pass(compactor, signal);
    return {
      removedMessages: first.removedMessages + second.removedMessages,
      removedTombstones: first.removedTombstones + second.removedTombstones,
      freedBytes: first.freedBytes + second.freedBytes,
    };
  }

  async #pass(compactor: Compactor, signal: AbortSignal): Promise<CompactionFigures> {
    const { store, compactions, meter } = this.#parts;
    const { archive } = this.#owner;
    const { log } = this.#stored;
    const { compaction, segmentBytes, expiryMs } = this.#settings;
    if (compaction === undefined) throw new BrokerError('invalidOptionValue', 'The topic is not compacted.');
    const withFiles = <Result>(work: () => Promise<Result>): Promise<Result> => {
      signal.throwIfAborted();
      const running = work();
      this.#fileWork = running;
      return running;
    };

    signal.throwIfAborted();
    const sealing = this.#owner.seal();
    const toOffset = sealing ? await sealing : log.nextOffset;
    const rule = this.#ruleAt(store.steadyNow(), compaction);
    await withFiles(() => this.#prepare(rule, toOffset));
    const { memoryBytes } = compactions;
    const parts = {
      store,
      stored: this.#stored,
      compactor,
      memoryBytes,
      signal,
      beforeExpiry: (offset: number) => this.raiseHorizon(offset),
      replaced: (removedCount: number, freedBytes: number) => {
        meter?.add(Count.compactedMessages, removedCount);
        meter?.add(Count.compactedBytes, Math.max(0, freedBytes));
        this.#owner.rewritten();
      },
    };
    const limits = { segmentBytes, maxTimeSpan: expiryMs * 1000 * SEGMENT_SHARE_OF_EXPIRY };
    let archivedCount = 0;
    const compactLocal = (dropsTombstonesBelow: number, removedFromArchive = 0) => {
      archivedCount = removedFromArchive;
      meter?.add(Count.compactedMessages, removedFromArchive);
      return withFiles(() => compactLog(parts, toOffset, { ...rule, dropsTombstonesBelow }, limits));
    };
    signal.throwIfAborted();
    const outcome = await (archive
      ? archive
          .compacting({ ...rule, toOffset, memoryBytes }, compactLocal)
          .finally(() => signal.aborted || this.#owner.rewritten())
      : compactLocal(rule.dropsTombstonesBelow));
    await withFiles(() => this.#conclude(outcome, toOffset, rule));
    this.#hasFailed = false;
    meter?.add(Count.compactions, 1);
    return { ...outcome.figures, removedMessages: outcome.figures.removedMessages + archivedCount };
  }

  /** A message may replace another only once it is on disk. */
  async #prepare(rule: RemovalRule, toOffset: number): Promise<void> {
    const { log } = this.#stored;
    await log.sync();
    this.#history.seen.note(toOffset, this.#parts.store.steadyNow());
    // A copy must know its `compactedBelow` also after a crash in this pass.
    if (toOffset > 0 && (this.#history.scannedBelow === 0 || this.#owner.replica)) await this.#saveHistory();
    // Only the log is replayed, so the producers and ids of messages that may go must have been saved.
    for (const checkpoint of this.#owner.appender.checkpoints) {
      if (checkpoint.lacksBelow(toOffset)) await checkpoint.save();
    }
    const archivedBelow = Math.min(rule.dropsTombstonesBelow, log.firstOffset);
    if (archivedBelow > this.#owner.firstOffset) await this.raiseHorizon(archivedBelow);
  }

  async #conclude({ segments }: PassOutcome, toOffset: number, rule: RemovalRule): Promise<void> {
    const history = this.#history;
    const now = this.#parts.store.steadyNow();
    const { archive } = this.#owner;
    const isArchiveOld = rule.oldBelow >= this.#stored.log.firstOffset;
    const archivedOffset = isArchiveOld ? undefined : archive?.offsetBefore(rule.removableUpTo + 1);
    const young =
      archivedOffset === undefined
        ? segments.find((segment) => segment.young)?.young
        : { offset: Math.max(archivedOffset, rule.oldBelow), timestamp: now };
    const faulty = segments.find(({ fault }) => fault !== undefined);
    const hasArchived = this.#owner.firstOffset < this.#stored.log.firstOffset;
    const withTombstones = hasArchived
      ? 0
      : segments.find(({ tombstoneCount }) => tombstoneCount > 0)?.firstOffset;
    history.scannedBelow = faulty?.firstOffset ?? toOffset;
    history.youngSince = young ? Math.min(young.timestamp, now) : Infinity;
    history.tombstonesFrom = Math.max(withTombstones ?? Infinity, rule.dropsTombstonesBelow);
    const cleanedBelow = Math.min(toOffset, young?.offset ?? Infinity, faulty?.firstOffset ?? Infinity);
    if (!archive?.hidesSegments) history.cleaned.note(cleanedBelow, now);
    if (toOffset > 0) await this.#saveHistory();
    if (faulty === undefined) return;
    this.#owner.foundDamage(faulty.firstOffset);
    const advice =
      'The rest was compacted, but this segment and all later tombstones stay until it can be read';
    throw new BrokerError('cannotReadMessage', `${faulty.fault} ${advice}. See "galgo fsck".`);
  }

  /** It is on disk before the tombstones go. */
  async raiseHorizon(offset: number): Promise<void> {
    this.#history.tombstoneHorizon = Math.max(this.#history.tombstoneHorizon, offset);
    await this.#saveHistory();
  }

  #saveHistory(): Promise<void> {
    return this.#stored.writeSideFile(HISTORY_STEM, this.#history.encode());
  }
}
