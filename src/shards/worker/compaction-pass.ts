import { ignore } from '../../base/errors.js';
import { type Compactor, givenUp } from '../../log/compaction/compactor.js';
import { type MarkedSegment, planRuns, type RunLimits } from '../../log/compaction/plan.js';
import type { Marked } from '../../log/compaction/tasks.js';
import type { RemovalRule } from '../../log/compaction/thinner.js';
import { TEMPORARY_SUFFIX } from '../../log/files.js';
import type { LogStore } from '../../log/log-store.js';
import type { Segment } from '../../log/segment.js';
import type { StoredPartition } from '../../log/stored-partition.js';
import type { CompactionFigures } from '../partitions.js';

const SPILL_STEM = 'compaction-spill';

export interface PassParts {
  readonly store: LogStore;
  readonly stored: StoredPartition;
  readonly compactor: Compactor;
  readonly memoryBytes: number;
  readonly signal: AbortSignal;
  /** Tombstones below `offset` are about to go. */
  beforeExpiry(offset: number): Promise<void>;
  replaced(removedCount: number, freedBytes: number): void;
}

export type PassSegment = MarkedSegment & { readonly segment: Segment };

export interface PassOutcome {
  readonly figures: CompactionFigures;
  /** As they were found, without those that have since been deleted. */
  readonly segments: readonly PassSegment[];
}

/**
 * Compacts the sealed segments below `toOffset`. Runs are replaced oldest first, each durably before the next, so a
 * tombstone never goes while a value that it deletes could still come back.
 */
export async function compactLog(
  parts: PassParts,
  toOffset: number,
  rule: RemovalRule,
  limits: RunLimits,
): Promise<PassOutcome> {
  const { store, stored, compactor, memoryBytes, signal } = parts;
  const { log } = stored;
  const spillPath = stored.sidePath(SPILL_STEM) + TEMPORARY_SUFFIX;
  const common = { spillPath, memoryBytes, seed: Math.floor(store.random() * 2 ** 31) };
  const isPresent = ({ nextOffset }: PassSegment) => nextOffset > log.firstOffset;
  const figures = { removedMessages: 0, removedTombstones: 0, freedBytes: 0 };

  /** False if one of them was deleted meanwhile. */
  async function replace(run: readonly PassSegment[], runRule: RemovalRule): Promise<boolean> {
    const path = log.rewritePath((run[0] as PassSegment).firstOffset);
    const segments = run.map(({ segment, ...file }) => file);
    try {
      const rewritten = await compactor.run(
        { kind: 'rewrite', ...common, rule: runRule, segments, path },
        signal,
      );
      if (rewritten.expiredCount > 0) await parts.beforeExpiry(rewritten.expiredBelow);
      signal.throwIfAborted();
      if (!(await log.replaceSegments(run.map(({ segment }) => segment)))) return false;
      const freedBytes = run.reduce((sum, { sizeBytes }) => sum + sizeBytes, -rewritten.writtenBytes);
      figures.removedMessages += rewritten.removedCount;
      figures.removedTombstones += rewritten.expiredCount;
      figures.freedBytes += freedBytes;
      parts.replaced(rewritten.removedCount, freedBytes);
      return true;
    } catch (error) {
      // The failure may have come after the swap.
      parts.replaced(0, 0);
      await store.disk.remove(path).catch(ignore);
      if (signal.aborted || run.every(isPresent)) throw error;
      return false;
    }
  }

  const sealed = log.sealedSegments.filter(({ nextOffset }) => nextOffset <= toOffset);
  if (sealed.length === 0) return { figures, segments: [] };
  try {
    const files = sealed.map(({ file, firstOffset, nextOffset, sizeBytes }) => ({
      path: file.path,
      firstOffset,
      nextOffset,
      sizeBytes,
    }));
    const marked = await compactor.run({ kind: 'mark', ...common, rule, segments: files }, signal);
    const segments = files
      .map((file, index) => ({ ...file, ...(marked[index] as Marked), segment: sealed[index] as Segment }))
      .filter(isPresent);
    const faultOffset = segments.find(({ fault }) => fault !== undefined)?.firstOffset ?? Infinity;
    const dropsTombstonesBelow = Math.min(rule.dropsTombstonesBelow, faultOffset);
    for (const run of planRuns(segments, limits)) {
      for (let left = run.filter(isPresent); left.length > 0; left = left.filter(isPresent)) {
        if (await replace(left, { ...rule, dropsTombstonesBelow })) break;
        if (left.every(isPresent)) throw givenUp();
      }
    }
    return { figures, segments };
  } finally {
    await store.disk.remove(spillPath).catch(ignore);
  }
}
