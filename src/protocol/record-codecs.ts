/** The layout of each record, in a given dialect. */
import {
  type Codec,
  constant,
  counted,
  f32,
  joined,
  longText,
  mapped,
  name,
  oneOf,
  sized,
  struct,
  u8,
  u16,
  u32,
  u64,
  untilEnd,
} from './codec/codec.js';
import type { Dialect } from './dialects.js';
import { NO_OPTIONS, options } from './options.js';
import { permissionsInReply } from './permissions.js';
import type * as Records from './records.js';
import { NO_CONTEXT } from './records.js';
import { compression, settingsOf } from './topic-settings.js';

/** A field that arrived with `release`. Older dialects read it as `before`. */
export function since<T>(dialect: Dialect, release: number, codec: Codec<T>, before: T): Codec<T> {
  return dialect.release >= release ? codec : constant(before);
}

function optionBlocks(dialect: Dialect, defaultsSince: number) {
  return {
    options: since(dialect, 9, sized(options), NO_OPTIONS),
    defaultedOptions: since(dialect, defaultsSince, sized(options), NO_OPTIONS),
  };
}

const created = { id: u32, createdAt: u64 };
const totals = { sizeBytes: u64, messageCount: u64 };

export const userStatus = oneOf('user status', 1, ['active', 'inactive'], 'invalidUserStatus');

export const partitionContext = struct<Records.PartitionContext>({
  incarnation: u64,
  ownerGeneration: u64,
  metadataCommit: u64,
});

export function stream(dialect: Dialect): Codec<Records.Stream> {
  return struct<Records.Stream>({
    ...created,
    topicCount: u32,
    ...totals,
    name,
    ...optionBlocks(dialect, 10),
  });
}

export function streamDetails(dialect: Dialect): Codec<Records.StreamDetails> {
  return joined(stream(dialect), struct({ topics: untilEnd(topic(dialect)) }));
}

export function topic(dialect: Dialect): Codec<Records.Topic> {
  const head = { ...created, partitionCount: u32 };
  const tail = { ...totals, name, ...optionBlocks(dialect, 9) };
  if (dialect.release >= 10) {
    return mapped(
      struct({ ...head, ...tail }),
      (fields) => ({ ...fields, ...settingsOf(new Map([...fields.defaultedOptions, ...fields.options])) }),
      (fields) => fields,
    );
  }
  return struct<Records.Topic>({
    ...head,
    messageExpiry: u64,
    compression,
    maxSizeBytes: u64,
    replicationFactor: dialect.release < 9 ? u8 : constant(1),
    ...tail,
  });
}

export function topicDetails(dialect: Dialect): Codec<Records.TopicDetails> {
  const replicaIds = since(dialect, 10, counted(u8, u8), []);
  const partition = struct<Records.PartitionDetails>({
    ...created,
    segmentCount: u32,
    currentOffset: u64,
    ...totals,
    context: since(dialect, 10, partitionContext, NO_CONTEXT),
    replicaIds,
    inSyncReplicaIds: replicaIds,
  });
  return joined(topic(dialect), struct({ partitions: untilEnd(partition) }));
}

const routeFields = {
  incarnation: u64,
  metadataCommit: u64,
  view: u32,
  partitionCount: u32,
  primaryReplicaId: u8,
};

export const partitionRoute = struct<Records.PartitionRoute>(routeFields);
export const keyedPartitionRoute = struct({
  ...routeFields,
  keyHash: name,
  keyHeader: name,
}) as Codec<Records.PartitionRoute>;

const partitionIds = counted(u32, u32);

export const group = struct<Records.Group>({ id: u32, partitionCount: u32, memberCount: u32, name });

export const groupDetails: Codec<Records.GroupDetails> = joined(
  group,
  struct({ members: untilEnd(struct<Records.GroupMember>({ id: u32, partitionIds })) }),
);

export const groupAssignment = struct<Records.GroupAssignment>({ generation: u64, partitionIds });

export function user(dialect: Dialect): Codec<Records.User> {
  return struct<Records.User>({
    ...created,
    status: userStatus,
    username: name,
    ...optionBlocks(dialect, 10),
  });
}

export function userDetails(dialect: Dialect): Codec<Records.UserDetails> {
  return joined(user(dialect), struct({ permissions: permissionsInReply }));
}

export const token = struct<Records.Token>({
  name,
  expiresAt: mapped(
    u64,
    (time) => time || Number.POSITIVE_INFINITY,
    (time) => (Number.isFinite(time) ? time : 0),
  ),
});

const NO_USER = 0xffff_ffff;

export const client = struct<Records.ConnectedClient>({
  id: u32,
  userId: mapped(
    u32,
    (id) => (id === NO_USER ? undefined : id),
    (id) => id ?? NO_USER,
  ),
  transport: oneOf('transport', 1, ['tcp', 'quic', 'http', 'websocket']),
  address: longText,
  groupCount: u32,
});

export const clientDetails: Codec<Records.ConnectedClientDetails> = joined(
  client,
  struct({ groups: untilEnd(struct<Records.Membership>({ streamId: u32, topicId: u32, groupId: u32 })) }),
);

export function clusterNode(dialect: Dialect): Codec<Records.ClusterNode> {
  return struct<Records.ClusterNode>({
    replicaId: since(dialect, 10, u8, 0),
    name: longText,
    ip: longText,
    tcpPort: u16,
    quicPort: u16,
    httpPort: u16,
    websocketPort: u16,
    role: oneOf('role', 0, ['leader', 'follower']),
    status: oneOf('node status', 0, [
      'healthy',
      'starting',
      'stopping',
      'unreachable',
      'maintenance',
      'unknown',
    ]),
  });
}

/**
 * A classic client that learns of other nodes moves to the leader's own address, and redials only that one ever after.
 * One of Iggy 0.10 resumes its login on each of them, and gives it up when that is refused. So both are told of the
 * first alone, and stay with the address that they were given, which may be a load balancer's. Every node is then
 * replica 0, as Iggy 0.10 does not read the roster again when that address leads to another.
 */
export function cluster(dialect: Dialect): Codec<Records.Cluster> {
  const roster = struct<Records.Cluster>({ name: longText, nodes: counted(u32, clusterNode(dialect)) });
  if (dialect.release === 9 || dialect.native) return roster;
  return mapped(
    roster,
    (read) => read,
    ({ name, nodes }) => ({ name, nodes: nodes.slice(0, 1).map((node) => ({ ...node, replicaId: 0 })) }),
  );
}

export function stats(dialect: Dialect): Codec<Records.Stats> {
  const cacheMetrics = struct<Records.CacheMetrics>({
    streamId: u32,
    topicId: u32,
    partitionId: u32,
    hits: u64,
    misses: u64,
    hitRatio: f32,
  });
  return struct<Records.Stats>({
    processId: u32,
    cpuUsage: f32,
    totalCpuUsage: f32,
    memoryBytes: u64,
    totalMemoryBytes: u64,
    availableMemoryBytes: u64,
    runTime: u64,
    startedAt: u64,
    readBytes: u64,
    writtenBytes: u64,
    messageBytes: u64,
    streamCount: u32,
    topicCount: u32,
    partitionCount: u32,
    segmentCount: u32,
    messageCount: u64,
    clientCount: u32,
    groupCount: u32,
    hostname: longText,
    osName: longText,
    osVersion: longText,
    kernelVersion: longText,
    serverVersion: longText,
    serverSemver: u32,
    cacheMetrics: counted(u32, cacheMetrics),
    threadCount: since(dialect, 8, u32, 0),
    freeDiskBytes: since(dialect, 8, u64, 0),
    totalDiskBytes: since(dialect, 8, u64, 0),
    openFileCount: since(dialect, 10, u64, 0),
    openFileLimit: since(dialect, 10, u64, 0),
  });
}
