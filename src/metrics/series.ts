/** The broker's own series, by their Prometheus names. */
import type { Histogram } from '../base/meter.js';
import type { Metric } from '../core/feature.js';
import type { GroupLag, MetricsSnapshot, ShardMetrics } from './snapshot.js';

type Key<Value> = {
  [Name in keyof ShardMetrics]: ShardMetrics[Name] extends Value ? Name : never;
}[keyof ShardMetrics];
type Row<Value> = readonly [name: string, key: Key<Value>, help: string];

const SHARD_COUNTERS: readonly Row<number>[] = [
  ['galgo_appended_messages_total', 'appendedMessages', 'Messages written to the log.'],
  [
    'galgo_appended_bytes_total',
    'appendedBytes',
    'Bytes written to the log, with headers and before compression.',
  ],
  ['galgo_polled_messages_total', 'polledMessages', 'Messages handed to readers.'],
  ['galgo_polled_bytes_total', 'polledBytes', 'Bytes handed to readers, with headers.'],
  ['galgo_cache_hits_total', 'cacheHits', 'Polls whose messages were all in memory.'],
  ['galgo_cache_misses_total', 'cacheMisses', 'Polls that read a segment file.'],
  ['galgo_shard_failed_requests_total', 'failedRequests', 'Requests that the shard answered with an error.'],
  [
    'galgo_skipped_messages_total',
    'skippedMessages',
    'Messages that retention removed before a consumer had read them, for each such consumer.',
  ],
  ['galgo_compactions_total', 'compactions', 'Compactions of a partition that have finished.'],
  ['galgo_compacted_messages_total', 'compactedMessages', 'Messages that compaction removed.'],
  ['galgo_compacted_bytes_total', 'compactedBytes', 'Bytes that compaction freed.'],
  ['galgo_compaction_failures_total', 'compactionFailures', 'Compactions of a partition that failed.'],
  ['galgo_shard_busy_seconds_total', 'busySeconds', 'Time that the shard spent working.'],
];

const SHARD_GAUGES: readonly Row<number>[] = [
  ['galgo_shard_partitions', 'partitionCount', 'Partitions that the shard owns.'],
  [
    'galgo_shard_pending_requests',
    'pendingRequests',
    'Requests that the shard has yet to answer, but for held polls.',
  ],
  ['galgo_shard_held_polls', 'heldPolls', 'Polls that may wait for messages.'],
];

export const SHARD_HISTOGRAMS: readonly Row<Histogram>[] = [
  [
    'galgo_send_duration_seconds',
    'sendLatency',
    'From handing a send to its shard until its acknowledgement is back.',
  ],
  ['galgo_poll_duration_seconds', 'pollLatency', 'The same for a poll that did not wait for messages.'],
  [
    'galgo_fsync_duration_seconds',
    'syncLatency',
    'From asking for the sync of a file until the shard hears of its end.',
  ],
];

/** Apache Iggy's names, so that its dashboards and alerts carry over. */
const IGGY_TOTALS = ['streams', 'topics', 'partitions', 'segments', 'messages', 'users', 'clients'] as const;

export function series(
  name: string,
  help: string,
  value: ReturnType<Metric['read']>,
  ...labels: string[]
): Metric {
  return { name, help, labels, type: name.endsWith('_total') ? 'counter' : 'gauge', read: () => value };
}

type GroupRow = Pick<GroupLag, 'stream' | 'topic' | 'group' | 'lag' | 'memberCount'>;

function byGroup(
  groups: readonly GroupRow[],
  name: string,
  help: string,
  key: 'lag' | 'memberCount',
): Metric {
  const samples = groups.map((row) => [row[key], row.stream, row.topic, row.group] as const);
  return series(name, help, samples, 'stream', 'topic', 'group');
}

/** Apart from Galgo's groups, which may have the same names. */
export function kafkaSeries(groups: readonly GroupRow[]): Metric[] {
  return [
    byGroup(groups, 'galgo_kafka_group_lag_messages', "Messages past a Kafka group's offsets.", 'lag'),
    byGroup(groups, 'galgo_kafka_group_members', "A Kafka group's members.", 'memberCount'),
  ];
}

export function ownSeries(snapshot: MetricsSnapshot, httpRequestCount: number, version: string): Metric[] {
  const { shards, totals, groups, disk } = snapshot;
  const threads = [...(snapshot.coordinator ? [snapshot.coordinator] : []), ...snapshot.acceptors];
  const byThread = (name: string, help: string, key: 'busySeconds' | 'connectionCount') =>
    series(
      name,
      help,
      threads.map((row) => [row[key], row.thread]),
      'thread',
    );
  const { user, system } = process.cpuUsage();
  return [
    ...[...(snapshot.isCounting ? SHARD_COUNTERS : []), ...SHARD_GAUGES].map(([name, key, help]) =>
      series(
        name,
        help,
        shards.map((row) => [row[key], row.shard]),
        'shard',
      ),
    ),
    series(
      'galgo_ring_depth_bytes',
      'Descriptors that wait on the fullest ring between an acceptor and the shard.',
      shards.flatMap(({ shard, requestRingBytes, replyRingBytes }) => [
        [requestRingBytes, shard, 'requests'],
        [replyRingBytes, shard, 'replies'],
      ]),
      'shard',
      'ring',
    ),
    series('galgo_ring_capacity_bytes', 'What each ring holds.', snapshot.ringCapacityBytes),
    series(
      'galgo_acceptor_busy_seconds_total',
      'Time that an acceptor spent working, as the mean of all.',
      snapshot.acceptor.busySeconds,
    ),
    byThread(
      'galgo_thread_busy_seconds_total',
      'Time that the main thread or an acceptor spent working.',
      'busySeconds',
    ),
    byThread(
      'galgo_thread_connections',
      'Connections that the thread serves, but for plain HTTP.',
      'connectionCount',
    ),
    byGroup(groups, 'galgo_group_lag_messages', "Messages past a consumer group's stored offsets.", 'lag'),
    byGroup(groups, 'galgo_group_members', "A consumer group's members.", 'memberCount'),
    series('galgo_groups', 'Consumer groups.', totals.groups),
    series('galgo_stored_bytes', "The size of all partitions on this node's disk.", disk.storedBytes),
    series('galgo_disk_free_bytes', "Room left on the data directory's file system.", disk.freeBytes),
    series('galgo_disk_size_bytes', "The size of the data directory's file system.", disk.totalBytes),
    series('galgo_build_info', 'Always 1.', [[1, version]], 'version'),
    series('process_cpu_seconds_total', 'User and system time of all threads.', (user + system) / 1e6),
    series('process_resident_memory_bytes', 'Resident memory.', snapshot.memoryBytes),
    series(
      'process_start_time_seconds',
      'When the broker started, since the Unix epoch.',
      snapshot.startedAt / 1e6,
    ),
    series('http_requests_total', 'HTTP requests received.', httpRequestCount),
    ...IGGY_TOTALS.map((name) => series(name, `The number of ${name}.`, totals[name])),
  ];
}
