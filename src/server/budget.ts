import type { Logger } from '../base/logger.js';
import type { PeerBudget } from '../cluster/peers/peers.js';
import type { Config } from '../config/config.js';
import { inspectMachine } from '../config/machine.js';
import { SETTINGS } from '../config/settings.js';
import { MAX_MEMORY_BYTES } from '../kernel/kernel.js';
import { type ConnectionBounds, SPARE_SOCKETS } from '../net/connection-counts.js';
import { DEFAULT_REPLICATION_LIMITS, FRAME_MEMORY_BYTES } from '../shards/replication.js';
import { OVERFLOW_BYTES, type ShardLimits } from '../shards/setup.js';

const MEBIBYTE = 1 << 20;
const MAX_ARENA_BYTES = 1024 * MEBIBYTE;
const MAX_REPLY_BYTES = 512 * MEBIBYTE;
const MAX_CACHE_BYTES = MAX_MEMORY_BYTES - OVERFLOW_BYTES - MAX_REPLY_BYTES - 2 * MEBIBYTE;
const MAX_FORWARDED_BYTES = 128 * MEBIBYTE;
/** For links, forwarding, handshakes and etcd, in a cluster of about ten nodes. */
const CLUSTER_DESCRIPTORS = 128;
const OWN_DESCRIPTORS = 96;
const DESCRIPTORS_A_THREAD = 4;
/** For the threads that a shard starts to compress and to compact, and the files that compaction has open. */
const LATE_DESCRIPTORS_A_SHARD = 2 * DESCRIPTORS_A_THREAD + 8;
const MIN_CONNECTIONS = 8;
const MIN_FILES = 16;

export interface Budget {
  readonly arenaBytes: number;
  /** The main thread's, and that of each acceptor with a thread of its own. */
  readonly bufferBytes: { readonly main: number; readonly worker: number };
  readonly connections: ConnectionBounds;
  readonly shard: ShardLimits;
  /** Undefined for a node that stands alone. */
  readonly peers: PeerBudget | undefined;
}

/** A lone acceptor runs on the main thread. */
export function acceptorThreadCount({ acceptors }: Config): number {
  return acceptors.count === 1 ? 0 : acceptors.count;
}

/**
 * Threads, and code and certificates that load late, get their descriptors first. Where the rest is too little for
 * both, data files give way to clients, unless their number was set: a file can be opened again when it is needed.
 */
export function divideDescriptors(
  config: Config,
  openFileLimit: number,
): ConnectionBounds & { readonly fileCount: number } {
  const { shards, storage, limits, values } = config;
  const threadCount = shards.count + acceptorThreadCount(config);
  const spareCount =
    OWN_DESCRIPTORS + LATE_DESCRIPTORS_A_SHARD * shards.count + (config.cluster ? CLUSTER_DESCRIPTORS : 0);
  const ownCount = Math.min(spareCount, openFileLimit / 4) + DESCRIPTORS_A_THREAD * threadCount;
  const leftCount = openFileLimit - ownCount - limits.maxConnections - SPARE_SOCKETS;
  const leastCount =
    values.storage.max_open_files === undefined ? Math.max(openFileLimit / 16, MIN_FILES) : openFileLimit / 2;
  const fileCount = Math.floor(Math.min(storage.maxOpenFiles, Math.max(leftCount, leastCount)));
  const maxSockets = Math.max(
    MIN_CONNECTIONS + SPARE_SOCKETS,
    Math.floor(openFileLimit - fileCount - ownCount),
  );
  return {
    fileCount,
    maxSockets,
    maxConnections: Math.min(limits.maxConnections, maxSockets - SPARE_SOCKETS),
  };
}

/** A warning only for a limit that the user chose: under the default, few brokers come near it. */
export function reportConnectionRoom(
  { limits }: Config,
  { maxConnections }: ConnectionBounds,
  logger: Logger,
): void {
  if (maxConnections === limits.maxConnections) return;
  logger[limits.maxConnections === SETTINGS.limits.max_connections.byDefault ? 'info' : 'warn'](
    `The limit on open files leaves room for ${maxConnections} connections, not the ${limits.maxConnections} of limits.max_connections. Raise it, as with ulimit -n.`,
  );
}

/** Half of `totalBytes` goes to replication, and the rest to what is forwarded and to calls between nodes. */
function divideAmongPeers({ cluster, shards }: Config, totalBytes: number, threadCount: number) {
  if (cluster === undefined) return undefined;
  const { windowBytes, writeTimeoutMs } = DEFAULT_REPLICATION_LIMITS;
  // With three copies, a shard sends to two nodes at a time.
  const shareBytes = (totalBytes / 2 / shards.count - 2 * FRAME_MEMORY_BYTES) / 2;
  return {
    peers: {
      forwardedBytes: aligned(totalBytes / 4, MAX_FORWARDED_BYTES),
      polledBytes: Math.floor((totalBytes * 3) / 16 / threadCount),
      callBytes: Math.floor(totalBytes / 16),
    },
    replication: {
      lagMs: cluster.lagTimeoutMs,
      writeTimeoutMs: Math.max(writeTimeoutMs, 3 * cluster.lagTimeoutMs),
      refillBytesPerSecond: cluster.refillBytesPerSecond / shards.count,
      windowBytes: aligned(Math.max(MEBIBYTE, shareBytes), windowBytes),
    },
  };
}

function aligned(bytes: number, maxBytes: number): number {
  return Math.floor(Math.min(bytes, maxBytes) / 64) * 64;
}

/**
 * A quarter each to requests and replies, three eighths to caches and buffers together, an eighth to tables. In a
 * cluster, half of the replies' share is for what passes between nodes.
 */
export function divideBudget(
  config: Config,
  keys: readonly Uint8Array[] = [],
  machine = inspectMachine(),
): Budget {
  const { system, shards, storage, limits, topic, values } = config;
  const budgetBytes = system.memoryBudgetBytes;
  const { fileCount, ...connections } = divideDescriptors(config, machine.openFileLimit);
  const workerCount = acceptorThreadCount(config);
  const bufferBytes = (budgetBytes * 3) / 8 - shards.cacheBytes * shards.count;
  // HTTP's bodies are the largest buffers, and they are all on the main thread.
  const mainBytes = workerCount === 0 ? bufferBytes : bufferBytes / 2;
  const linked = divideAmongPeers(config, budgetBytes / 8, 1 + workerCount);
  return {
    peers: linked?.peers,
    arenaBytes: aligned(budgetBytes / 4, MAX_ARENA_BYTES),
    bufferBytes: { main: mainBytes, worker: (bufferBytes - mainBytes) / Math.max(1, workerCount) },
    connections,
    shard: {
      dataPath: system.path,
      keys,
      cacheBytes: aligned(shards.cacheBytes, MAX_CACHE_BYTES - (linked ? 2 * FRAME_MEMORY_BYTES : 0)),
      replyBytes: aligned(budgetBytes / (linked ? 8 : 4) / shards.count, MAX_REPLY_BYTES),
      ...(linked && { replication: linked.replication }),
      tableBytes: Math.floor(budgetBytes / 8 / shards.count),
      warmBytes: machine.memoryBytes / 4 / shards.count,
      hasSpareCore: machine.cpuCount > 1,
      maxPollBytes: limits.maxPollBytes,
      maxOpenFiles: Math.max(4, Math.floor(fileCount / shards.count)),
      maxStoredOffsets: limits.maxStoredOffsets,
      deduplicationWindow: topic.deduplicationWindow,
      isCounting: values.metrics.counting,
      syncIntervalMs: storage.syncIntervalMs,
      retentionIntervalMs: storage.retentionIntervalMs,
    },
  };
}
