import { MAX_MEMORY_BYTES } from '../kernel/kernel.js';
import { OVERFLOW_BYTES, type ShardLimits } from '../shards/setup.js';
import type { Config } from './config/config.js';
import { inspectMachine } from './config/machine.js';

const MEBIBYTE = 1 << 20;
const MAX_ARENA_BYTES = 1024 * MEBIBYTE;
const MAX_REPLY_BYTES = 512 * MEBIBYTE;
const MAX_CACHE_BYTES = MAX_MEMORY_BYTES - OVERFLOW_BYTES - MAX_REPLY_BYTES - 2 * MEBIBYTE;

export interface Budget {
  readonly arenaBytes: number;
  readonly maxUnsentBytes: number;
  readonly shard: ShardLimits;
}

/** Deals out the memory budget: a quarter each to requests, replies and (at most) caches, an eighth to tables. */
export function divideBudget(
  { system, shards, storage, limits, topic, values }: Config,
  keys: readonly Uint8Array[] = [],
): Budget {
  const budgetBytes = system.memoryBudgetBytes;
  const machine = inspectMachine();
  const aligned = (bytes: number, maxBytes: number) => Math.floor(Math.min(bytes, maxBytes) / 64) * 64;
  return {
    arenaBytes: aligned(budgetBytes / 4, MAX_ARENA_BYTES),
    maxUnsentBytes: budgetBytes / 8,
    shard: {
      dataPath: system.path,
      keys,
      cacheBytes: aligned(shards.cacheBytes, MAX_CACHE_BYTES),
      replyBytes: aligned(budgetBytes / 4 / shards.count, MAX_REPLY_BYTES),
      tableBytes: Math.floor(budgetBytes / 8 / shards.count),
      warmBytes: machine.memoryBytes / 4 / shards.count,
      hasSpareCore: machine.cpuCount > 1,
      maxPollBytes: limits.maxPollBytes,
      maxOpenFiles: Math.max(4, Math.floor(storage.maxOpenFiles / shards.count)),
      maxStoredOffsets: limits.maxStoredOffsets,
      deduplicationWindow: topic.deduplicationWindow,
      isCounting: values.metrics.counting,
      syncIntervalMs: storage.syncIntervalMs,
      retentionIntervalMs: storage.retentionIntervalMs,
    },
  };
}
