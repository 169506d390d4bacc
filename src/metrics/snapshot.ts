/** What the operation `metrics.snapshot` returns. Counts and times are totals since the start. */
import { statfs } from 'node:fs/promises';
import { performance } from 'node:perf_hooks';
import { BUCKET_BOUNDS_SECONDS, Count, type Histogram, Timing } from '../base/meter.js';
import { totalsOf } from '../core/commands/describe.js';
import type { CoordinatorView } from '../core/view.js';
import { WORD_BYTES } from '../ring/ring.js';
import type { ShardPool } from '../shards/link/pool.js';
import { RING_WORDS } from '../shards/link/threads.js';
import { type GroupLag, lagReader, measureGroups } from './group-lag.js';
import { paced } from './paced.js';

export type { GroupLag, Histogram };
export type ShardMetrics = ReturnType<typeof readShard>;

export interface ThreadLoad {
  /** `main`, or `acceptor-1` and so on. */
  readonly thread: string;
  readonly busySeconds: number;
  /** Plain HTTP requests are not counted. */
  readonly connectionCount: number;
}

export interface MetricsSnapshot {
  /** Microseconds since the Unix epoch. */
  readonly startedAt: number;
  readonly uptimeSeconds: number;
  readonly isCounting: boolean;
  readonly bucketBoundsSeconds: readonly number[];
  /** The mean of `acceptors`. */
  readonly acceptor: { readonly busySeconds: number };
  readonly acceptors: readonly ThreadLoad[];
  /** The main thread, which also serves HTTP and QUIC. Null where it is the only acceptor. */
  readonly coordinator: ThreadLoad | null;
  readonly shards: readonly ShardMetrics[];
  readonly ringCapacityBytes: number;
  readonly totals: Readonly<
    Record<
      'streams' | 'topics' | 'partitions' | 'segments' | 'messages' | 'users' | 'clients' | 'groups',
      number
    >
  >;
  readonly groups: readonly GroupLag[];
  readonly disk: { readonly storedBytes: number; readonly freeBytes: number; readonly totalBytes: number };
  readonly memoryBytes: number;
}

const sum = (values: readonly number[]) => values.reduce((total, value) => total + value, 0);

function addHistograms(histograms: readonly Histogram[]): Histogram {
  return histograms.reduce((total, { counts, sumSeconds }) => ({
    counts: counts.map((count, bucket) => count + (total.counts[bucket] ?? 0)),
    sumSeconds: total.sumSeconds + sumSeconds,
  }));
}

function readShard(
  { partitionCount, meter, ports }: ReturnType<ShardPool['readShards']>[number],
  shard: number,
) {
  const count = (cell: Count) => meter.count(cell) + sum(ports.map((port) => port.meter.count(cell)));
  const latency = (timing: Timing) => addHistograms(ports.map((port) => port.meter.histogram(timing)));
  return {
    shard,
    partitionCount,
    busySeconds: count(Count.busyMs) / 1000,
    appendedMessages: count(Count.appendedMessages),
    appendedBytes: count(Count.appendedBytes),
    polledMessages: count(Count.polledMessages),
    polledBytes: count(Count.polledBytes),
    cacheHits: count(Count.cacheHits),
    cacheMisses: count(Count.cacheMisses),
    failedRequests: count(Count.failedRequests),
    skippedMessages: count(Count.skippedMessages),
    compactions: count(Count.compactions),
    compactedMessages: count(Count.compactedMessages),
    compactedBytes: count(Count.compactedBytes),
    compactionFailures: count(Count.compactionFailures),
    pendingRequests: sum(ports.map((port) => Math.max(0, port.callCount - port.heldCount))),
    heldPolls: sum(ports.map((port) => port.heldCount)),
    // Each port has rings of its own, and the fullest is the one to set beside a ring's capacity.
    requestRingBytes: Math.max(...ports.map((port) => port.requestRingBytes)),
    replyRingBytes: Math.max(...ports.map((port) => port.replyRingBytes)),
    sendLatency: latency(Timing.send),
    pollLatency: latency(Timing.poll),
    syncLatency: meter.histogram(Timing.sync),
  };
}

function readAcceptors(loads: readonly ThreadLoad[]) {
  const hasSeveral = loads.length > 1;
  const acceptors = hasSeveral ? loads.slice(1) : loads;
  return {
    acceptor: { busySeconds: sum(acceptors.map(({ busySeconds }) => busySeconds)) / acceptors.length },
    acceptors,
    coordinator: (hasSeveral && loads[0]) || null,
  };
}

export interface SnapshotSources {
  readonly view: Pick<CoordinatorView, 'config' | 'state' | 'topics' | 'clients' | 'partitions' | 'now'>;
  readonly startedAt: number;
  readonly shards: Pick<ShardPool, 'readShards'>;
  /** The main thread's, and then that of each acceptor with a thread of its own. */
  acceptorLoads(): readonly ThreadLoad[];
}

export function snapshotReader(sources: SnapshotSources): () => Promise<MetricsSnapshot> {
  const { view, startedAt, shards } = sources;
  const { config, state, topics } = view;
  const readLags = lagReader(() => measureGroups(view));
  const logs = () => topics.all().flatMap(({ partitions }) => partitions.map(({ log }) => log));
  const refresh = paced(async () => view.partitions.refresh?.(logs()));
  const originMs = performance.now() - (view.now() - startedAt) / 1000;
  return async () => {
    const [groups, disk] = await Promise.all([
      readLags(),
      statfs(config.system.path).catch(() => undefined),
      refresh(),
    ]);
    const { sizeBytes, messageCount, segmentCount } = totalsOf(topics.all());
    return {
      startedAt,
      uptimeSeconds: (performance.now() - originMs) / 1000,
      isCounting: config.values.metrics.counting,
      bucketBoundsSeconds: BUCKET_BOUNDS_SECONDS,
      ...readAcceptors(sources.acceptorLoads()),
      shards: shards.readShards().map(readShard),
      ringCapacityBytes: RING_WORDS * WORD_BYTES,
      totals: {
        streams: state.streams.size,
        topics: topics.size,
        partitions: topics.partitionCount,
        segments: segmentCount,
        messages: messageCount,
        users: state.users.size,
        clients: view.clients.byId.size,
        groups: topics.groupCount,
      },
      groups,
      disk: {
        storedBytes: view.partitions.refresh
          ? sum(logs().map((log) => (log.local ?? log).sizeBytes))
          : sizeBytes,
        freeBytes: disk ? disk.bavail * disk.bsize : 0,
        totalBytes: disk ? disk.blocks * disk.bsize : 0,
      },
      memoryBytes: process.memoryUsage.rss(),
    };
  };
}
