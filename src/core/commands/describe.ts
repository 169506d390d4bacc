/** The records that replies carry. */
import { NO_OPTIONS } from '../../protocol/options.js';
import type * as records from '../../protocol/records.js';
import type { Partition } from '../../shards/partitions.js';
import type { StreamEntry, UserEntry } from '../catalog/state.js';
import type { Client } from '../clients/client.js';
import type { Topology } from '../cluster.js';
import type { LiveGroup } from '../groups/live-group.js';
import type { LiveTopic } from '../topics/live-topic.js';
import { copiesOf, optionValue, reportedOptions } from '../topics/options.js';
import type { CoordinatorView } from '../view.js';

const WITHOUT_OPTIONS = { options: NO_OPTIONS, defaultedOptions: NO_OPTIONS };
const ONLY_COPY = { replicaIds: [0], inSyncReplicaIds: [0] };

/** Iggy's wire has one byte for a node. Nothing is routed by it. */
export function replicaIdOf(nodeId: number): number {
  return nodeId % 256;
}

export function currentOffset(log: Partition): number {
  return Math.max(0, log.nextOffset - 1);
}

/** The segment being written counts even while it has no file. */
function figuresOf(log: Partition) {
  return {
    sizeBytes: log.sizeBytes,
    messageCount: log.messageCount,
    segmentCount: Math.max(1, log.segmentCount),
  };
}

export function totalsOf(topics: readonly LiveTopic[]) {
  const totals = { sizeBytes: 0, messageCount: 0, segmentCount: 0 };
  for (const { log } of topics.flatMap((topic) => topic.partitions)) {
    const figures = figuresOf(log);
    totals.sizeBytes += figures.sizeBytes;
    totals.messageCount += figures.messageCount;
    totals.segmentCount += figures.segmentCount;
  }
  return totals;
}

export function topicsIn(view: CoordinatorView, stream: StreamEntry): LiveTopic[] {
  return stream.topics.all().map((entry) => view.topics.of(entry));
}

export function describeStream(view: CoordinatorView, stream: StreamEntry): records.Stream {
  const { id, name, createdAt } = stream;
  const { sizeBytes, messageCount } = totalsOf(topicsIn(view, stream));
  return { id, name, createdAt, topicCount: stream.topics.size, sizeBytes, messageCount, ...WITHOUT_OPTIONS };
}

export function streamDetails(view: CoordinatorView, stream: StreamEntry): records.StreamDetails {
  return {
    ...describeStream(view, stream),
    topics: topicsIn(view, stream).map((topic) => describeTopic(view, topic)),
  };
}

export function describeTopic(view: CoordinatorView, topic: LiveTopic): records.Topic {
  const { id, name, createdAt, options } = topic.entry;
  const { sizeBytes, messageCount } = totalsOf([topic]);
  return {
    id,
    name,
    createdAt,
    partitionCount: topic.partitions.length,
    sizeBytes,
    messageCount,
    messageExpiry: Number(optionValue(options, 'message_expiry')),
    maxSizeBytes: Number(optionValue(options, 'max_topic_size')),
    compression: optionValue(options, 'compression_algorithm') === 'gzip' ? 'gzip' : 'none',
    // A cluster's default is stored as it is, and its topics gain copies as nodes join.
    replicationFactor: view.cluster
      ? Math.min(copiesOf(options), view.cluster.nodes().length)
      : Number(optionValue(options, 'replication_factor')),
    ...reportedOptions(options, topic.partitions.length),
  };
}

function replicasOf(cluster: Topology | undefined, { entry }: LiveTopic, partitionId: number) {
  if (cluster === undefined) return ONLY_COPY;
  const { replicas, inSync } = cluster.leadershipOf({
    streamId: entry.streamId,
    topicId: entry.id,
    partitionId,
  });
  return { replicaIds: replicas.map(replicaIdOf), inSyncReplicaIds: inSync.map(replicaIdOf) };
}

export function topicDetails(view: CoordinatorView, topic: LiveTopic): records.TopicDetails {
  const partitions = topic.partitions.map(({ id, createdAt, context, log }) => ({
    id,
    createdAt,
    context,
    currentOffset: currentOffset(log),
    ...figuresOf(log),
    ...replicasOf(view.cluster, topic, id),
  }));
  return { ...describeTopic(view, topic), partitions };
}

export function describeGroup({ entry, topic, memberCount }: LiveGroup): records.Group {
  return {
    id: entry.id,
    name: entry.name,
    partitionCount: topic.partitions.length,
    memberCount,
  };
}

export function groupDetails(group: LiveGroup): records.GroupDetails {
  const members = group.hands.map(({ id, partitionIds }) => ({ id, partitionIds }));
  return { ...describeGroup(group), members };
}

export function describeUser({ id, name, createdAt, status }: UserEntry): records.User {
  return { id, username: name, createdAt, status, ...WITHOUT_OPTIONS };
}

export function userDetails(user: UserEntry): records.UserDetails {
  return { ...describeUser(user), permissions: user.permissions };
}

export function describeClient({ id, user, peer, groups }: Client): records.ConnectedClient {
  return { id, userId: user?.id, transport: peer.transport, address: peer.address, groupCount: groups.size };
}

export function clientDetails(client: Client): records.ConnectedClientDetails {
  const groups = [...client.groups].map(({ topic, entry }) => ({
    streamId: topic.streamId,
    topicId: topic.id,
    groupId: entry.id,
  }));
  return { ...describeClient(client), groups };
}
