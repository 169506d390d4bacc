import type { Config } from '../config/config.js';
import { inspectMachine } from '../config/machine.js';
import { MAX_MEMORY_BYTES } from '../kernel/kernel.js';
import { type ConnectionBounds, SPARE_SOCKETS } from '../net/connection-limit.js';
import { OVERFLOW_BYTES, type ShardLimits } from '../shards/setup.js';

const MEBIBYTE = 1 << 20;
const MAX_ARENA_BYTES = 1024 * MEBIBYTE;
const MAX_REPLY_BYTES = 512 * MEBIBYTE;
const MAX_CACHE_BYTES = MAX_MEMORY_BYTES - OVERFLOW_BYTES - MAX_REPLY_BYTES - 2 * MEBIBYTE;
const OWN_DESCRIPTORS = 160;
const DESCRIPTORS_A_THREAD = 4;
const MIN_CONNECTIONS = 8;

export interface Budget {
  readonly arenaBytes: number;
  readonly bufferBytes: number;
  readonly connections: ConnectionBounds;
  readonly shard: ShardLimits;
}

/** Clients get the descriptors that data files, threads, and code and certificates that load late do not need. */
export function divideDescriptors(
  { shards, storage, limits }: Config,
  openFileLimit: number,
): ConnectionBounds {
  const fileCount = Math.min(storage.maxOpenFiles, openFileLimit / 2);
  const ownCount = Math.min(OWN_DESCRIPTORS, openFileLimit / 4) + DESCRIPTORS_A_THREAD * shards.count;
  const maxSockets = Math.max(
    MIN_CONNECTIONS + SPARE_SOCKETS,
    Math.floor(openFileLimit - fileCount - ownCount),
  );
  return { maxSockets, maxConnections: Math.min(limits.maxConnections, maxSockets - SPARE_SOCKETS) };
}

/** A quarter each to requests and replies, three eighths to caches and buffers together, an eighth to tables. */
export function divideBudget(config: Config, keys: readonly Uint8Array[] = []): Budget {
  const { system, shards, storage, limits, topic, values } = config;
  const budgetBytes = system.memoryBudgetBytes;
  const machine = inspectMachine();
  const aligned = (bytes: number, maxBytes: number) => Math.floor(Math.min(bytes, maxBytes) / 64) * 64;
  return {
    arenaBytes: aligned(budgetBytes / 4, MAX_ARENA_BYTES),
    bufferBytes: (budgetBytes * 3) / 8 - shards.cacheBytes * shards.count,
    connections: divideDescriptors(config, machine.openFileLimit),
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
