/** What the operation `metrics.snapshot` returns. Counts and times are totals since the start. */
import { statfs } from 'node:fs/promises';
import { performance } from 'node:perf_hooks';
import { BUCKET_BOUNDS_SECONDS, Count, type Histogram, Timing } from '../base/meter.js';
import { totalsOf } from '../core/commands/describe.js';
import type { CoordinatorView } from '../core/view.js';
import { ringDepthBytes, WORD_BYTES } from '../ring/ring.js';
import type { ShardLink } from '../shards/link/link.js';
import { RING_WORDS } from '../shards/link/threads.js';
import { type GroupLag, groupLagReader } from './group-lag.js';

export type { GroupLag, Histogram };
export type ShardMetrics = ReturnType<typeof readShard>;

export interface MetricsSnapshot {
  /** Microseconds since the Unix epoch. */
  readonly startedAt: number;
  readonly uptimeSeconds: number;
  readonly isCounting: boolean;
  readonly bucketBoundsSeconds: readonly number[];
  readonly acceptor: { readonly busySeconds: number };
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

function readShard(link: ShardLink, shard: number) {
  const { shardMeter, acceptorMeter, rings } = link;
  const count = (cell: Count) => shardMeter.count(cell) + acceptorMeter.count(cell);
  return {
    shard,
    partitionCount: link.partitionCount,
    busySeconds: count(Count.busyMs) / 1000,
    appendedMessages: count(Count.appendedMessages),
    appendedBytes: count(Count.appendedBytes),
    polledMessages: count(Count.polledMessages),
    polledBytes: count(Count.polledBytes),
    cacheHits: count(Count.cacheHits),
    cacheMisses: count(Count.cacheMisses),
    failedRequests: count(Count.failedRequests),
    skippedMessages: count(Count.skippedMessages),
    pendingRequests: Math.max(0, link.callCount - link.heldCount),
    heldPolls: link.heldCount,
    requestRingBytes: ringDepthBytes(rings.requests),
    replyRingBytes: ringDepthBytes(rings.replies),
    sendLatency: acceptorMeter.histogram(Timing.send),
    pollLatency: acceptorMeter.histogram(Timing.poll),
    syncLatency: shardMeter.histogram(Timing.sync),
  };
}

export interface SnapshotSources {
  readonly view: Pick<CoordinatorView, 'config' | 'state' | 'topics' | 'clients' | 'now'>;
  readonly startedAt: number;
  readonly shards: { readonly links: readonly ShardLink[] };
}

export function snapshotReader({ view, startedAt, shards }: SnapshotSources): () => Promise<MetricsSnapshot> {
  const { config, state, topics } = view;
  const readLags = groupLagReader(view);
  const originMs = performance.now() - (view.now() - startedAt) / 1000;
  const loopAtStart = performance.eventLoopUtilization();
  return async () => {
    const [groups, disk] = await Promise.all([readLags(), statfs(config.system.path).catch(() => undefined)]);
    const { sizeBytes, messageCount, segmentCount } = totalsOf(topics.all());
    return {
      startedAt,
      uptimeSeconds: (performance.now() - originMs) / 1000,
      isCounting: config.values.metrics.counting,
      bucketBoundsSeconds: BUCKET_BOUNDS_SECONDS,
      acceptor: { busySeconds: performance.eventLoopUtilization(loopAtStart).active / 1000 },
      shards: shards.links.map(readShard),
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
        storedBytes: sizeBytes,
        freeBytes: disk ? disk.bavail * disk.bsize : 0,
        totalBytes: disk ? disk.blocks * disk.bsize : 0,
      },
      memoryBytes: process.memoryUsage.rss(),
    };
  };
}
