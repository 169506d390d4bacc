/** The broker itself: health, statistics, clients and options. */
import { z } from 'zod';
import { Writer } from '../../protocol/codec/writer.js';
import { BrokerError } from '../../protocol/errors.js';
import type * as Records from '../../protocol/records.js';
import { type TypedValue, writeValue } from '../../protocol/typed-values.js';
import type { Exchange } from '../exchange.js';
import { KIND_NAMES } from '../header-json.js';
import { commandRoute, route } from '../route.js';
import { boolean, byteSize, decimal, integer, keyed, list, orNull, record, string, via } from '../views.js';

/** In the order of Iggy's numbers, which start at 1. */
const COMPRESSIONS = ['Stored', 'Deflated', 'Bzip2', 'Zstd', 'Lzma', 'Xz'] as const;
const SNAPSHOT_TYPES = {
  FilesystemOverview: 1,
  ProcessList: 2,
  ResourceUsage: 3,
  Test: 4,
  ServerLogs: 5,
  ServerConfig: 6,
  All: 100,
} as const;
const TRANSPORTS = { tcp: 'TCP', quic: 'QUIC', http: 'HTTP', websocket: 'WebSocket' };

const cacheMetrics = keyed<Records.CacheMetrics>(
  ({ streamId, topicId, partitionId }) => `${streamId}-${topicId}-${partitionId}`,
  record<Records.CacheMetrics>({
    hits: ['hits', integer],
    misses: ['misses', integer],
    hit_ratio: ['hitRatio', decimal],
  }),
);

const stats = record<Records.Stats>({
  process_id: ['processId', integer],
  cpu_usage: ['cpuUsage', decimal],
  total_cpu_usage: ['totalCpuUsage', decimal],
  memory_usage: ['memoryBytes', byteSize],
  total_memory: ['totalMemoryBytes', byteSize],
  available_memory: ['availableMemoryBytes', byteSize],
  run_time: ['runTime', integer],
  start_time: ['startedAt', integer],
  read_bytes: ['readBytes', byteSize],
  written_bytes: ['writtenBytes', byteSize],
  messages_size_bytes: ['messageBytes', byteSize],
  streams_count: ['streamCount', integer],
  topics_count: ['topicCount', integer],
  partitions_count: ['partitionCount', integer],
  segments_count: ['segmentCount', integer],
  messages_count: ['messageCount', integer],
  clients_count: ['clientCount', integer],
  consumer_groups_count: ['groupCount', integer],
  hostname: ['hostname', string],
  os_name: ['osName', string],
  os_version: ['osVersion', string],
  kernel_version: ['kernelVersion', string],
  iggy_server_version: ['serverVersion', string],
  iggy_server_semver: ['serverSemver', integer],
  cache_metrics: ['cacheMetrics', cacheMetrics],
  threads_count: ['threadCount', integer],
  free_disk_space: ['freeDiskBytes', byteSize],
  total_disk_space: ['totalDiskBytes', byteSize],
});

const clientFields = {
  client_id: ['id', integer],
  user_id: ['userId', orNull(integer)],
  address: ['address', string],
  transport: via(({ transport }: Records.ConnectedClient) => TRANSPORTS[transport], string),
  consumer_groups_count: ['groupCount', integer],
} as const;
const membership = record<Records.Membership>({
  stream_id: ['streamId', integer],
  topic_id: ['topicId', integer],
  group_id: ['groupId', integer],
});
const clientDetails = record<Records.ConnectedClientDetails>({
  ...clientFields,
  consumer_groups: ['groups', list(membership)],
});

const node = record<Records.ClusterNode>({
  replica_id: ['replicaId', integer],
  name: ['name', string],
  ip: ['ip', string],
  endpoints: record<Records.ClusterNode>({
    tcp: ['tcpPort', integer],
    quic: ['quicPort', integer],
    http: ['httpPort', integer],
    websocket: ['websocketPort', integer],
  }),
  role: ['role', string],
  status: ['status', string],
});
const cluster = record<Records.Cluster>({ name: ['name', string], nodes: ['nodes', list(node)] });

function defaultBytes({ defaultValue }: Records.OptionDescription): number[] {
  if (defaultValue === undefined) return [];
  const writer = new Writer();
  const value = defaultValue.value === Infinity ? 2n ** 64n - 1n : defaultValue.value;
  writeValue(writer, { ...defaultValue, value } as TypedValue, 'invalidOptionValue');
  return [...writer.written()];
}

const option = record<Records.OptionDescription>({
  key: ['key', string],
  kind: via(({ kind }) => KIND_NAMES[kind], string),
  default_value: via(defaultBytes, list(integer)),
  description: ['description', string],
  updatable: ['updatable', boolean],
  resettable: ['resettable', boolean],
  secret: ['secret', boolean],
  read_only: ['readOnly', boolean],
  critical: ['critical', boolean],
});

const snapshotJson = z.object({
  compression: z.enum(COMPRESSIONS).default('Deflated'),
  snapshot_types: z
    .array(z.enum(Object.keys(SNAPSHOT_TYPES) as (keyof typeof SNAPSHOT_TYPES)[]))
    .default(['All']),
});

const probe = { isPublic: true, reply: { schema: string.schema, type: 'text/plain' } };

const healthy =
  (answer: 'live' | 'ready') =>
  (_: unknown, { api }: Exchange) => {
    const stall = api.shards.stall(api.config.shards.stallTimeoutMs);
    if (stall !== undefined) throw new BrokerError('busy', stall);
    const unreadiness = answer === 'ready' ? api.cluster?.unreadiness : undefined;
    if (unreadiness !== undefined) throw new BrokerError('busy', unreadiness);
    return answer;
  };

export const systemRoutes = [
  route('GET /ping', { summary: 'Ping', ...probe }, () => 'pong'),
  route('GET /health/live', { summary: 'Whether the broker answers', ...probe }, healthy('live')),
  // The listener opens after recovery, and itself answers 503 once the broker is stopping.
  route('GET /health/ready', { summary: 'Whether the broker takes work', ...probe }, healthy('ready')),
  commandRoute('GET /stats', { summary: 'Get statistics', reply: stats }, () => ({ kind: 'getStats' })),
  commandRoute('GET /cluster/metadata', { summary: 'List nodes', reply: cluster }, () => ({
    kind: 'getCluster',
  })),
  commandRoute(
    'GET /clients',
    { summary: "List this node's clients", reply: list(record<Records.ConnectedClient>(clientFields)) },
    () => ({ kind: 'getClients' }),
  ),
  commandRoute('GET /clients/:clientId', { summary: 'Get a client', reply: clientDetails }, ({ path }) => ({
    kind: 'getClient',
    ...path,
  })),
  commandRoute('GET /options/:scope', { summary: 'Describe options', reply: list(option) }, ({ path }) => ({
    kind: 'describeOptions',
    ...path,
  })),
  route(
    'POST /snapshot',
    {
      summary: 'Get a zip file for diagnosis',
      body: snapshotJson,
      reply: { schema: {}, type: 'application/zip' },
    },
    ({ body }, exchange) =>
      exchange.run({
        kind: 'getSnapshot',
        compression: COMPRESSIONS.indexOf(body.compression) + 1,
        types: body.snapshot_types.map((type) => SNAPSHOT_TYPES[type]),
      }),
  ),
];
