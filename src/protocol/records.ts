/**
 * What commands carry and replies describe, with the fields of every dialect. Times are
 * microseconds, since the Unix epoch where they name a moment. The largest u64 is `Infinity`.
 */

/** A numeric id or a name. */
export type Identifier = number | string;

export type NumberKind =
  'i8' | 'i16' | 'i32' | 'i64' | 'i128' | 'u8' | 'u16' | 'u32' | 'u64' | 'u128' | 'f32' | 'f64';

/** Clients may send any option as a string, such as `1 GiB`. */
export type OptionValue =
  | { readonly kind: 'string'; readonly value: string }
  | { readonly kind: 'bool'; readonly value: boolean }
  | { readonly kind: 'raw'; readonly value: Uint8Array }
  | { readonly kind: NumberKind; readonly value: number };

export type Options = ReadonlyMap<string, OptionValue>;
export type OptionScope = 'topic' | 'stream' | 'user';

export interface OptionDescription {
  readonly key: string;
  readonly kind: OptionValue['kind'];
  /** Of `kind`. */
  readonly defaultValue: OptionValue | undefined;
  readonly description: string;
  readonly updatable: boolean;
  readonly resettable: boolean;
  readonly secret: boolean;
  readonly readOnly: boolean;
  readonly critical: boolean;
}

export interface ResourceOptions {
  /** Those that a client chose. */
  readonly options: Options;
  /** The rest, as the broker filled them in. */
  readonly defaultedOptions: Options;
}

export interface Stream extends ResourceOptions {
  readonly id: number;
  readonly name: string;
  readonly createdAt: number;
  readonly topicCount: number;
  readonly sizeBytes: number;
  readonly messageCount: number;
}

export interface StreamDetails extends Stream {
  readonly topics: readonly Topic[];
}

export interface Topic extends ResourceOptions {
  readonly id: number;
  readonly name: string;
  readonly createdAt: number;
  readonly partitionCount: number;
  readonly sizeBytes: number;
  readonly messageCount: number;
  /** These four repeat options, for the dialects that have fields for them. */
  readonly messageExpiry: number;
  readonly maxSizeBytes: number;
  readonly compression: 'none' | 'gzip';
  readonly replicationFactor: number;
}

export interface TopicDetails extends Topic {
  readonly partitions: readonly PartitionDetails[];
}

/** Which life of a partition, and which of its owners, a request or a reply is about. */
export interface PartitionContext {
  /** Changes when a partition id is reused. Zero in a request means unknown; never zero in a reply. */
  readonly incarnation: number;
  /** Zero means no group, or unknown. */
  readonly ownerGeneration: number;
  /** How many catalog changes have been applied. */
  readonly metadataCommit: number;
}

export const NO_CONTEXT: PartitionContext = { incarnation: 0, ownerGeneration: 0, metadataCommit: 0 };

export interface PartitionDetails {
  readonly id: number;
  readonly createdAt: number;
  readonly segmentCount: number;
  readonly currentOffset: number;
  readonly sizeBytes: number;
  readonly messageCount: number;
  readonly context: PartitionContext;
  readonly replicaIds: readonly number[];
  readonly inSyncReplicaIds: readonly number[];
}

export interface PartitionRoute {
  readonly incarnation: number;
  readonly metadataCommit: number;
  readonly view: number;
  readonly partitionCount: number;
  readonly primaryReplicaId: number;
  /** The topic's `key_hash` and `key_header`. Only a client of keyed frames is told. */
  readonly keyHash?: string;
  readonly keyHeader?: string;
}

export interface Group {
  readonly id: number;
  readonly name: string;
  readonly partitionCount: number;
  readonly memberCount: number;
}

export interface GroupMember {
  readonly id: number;
  readonly partitionIds: readonly number[];
}

export interface GroupDetails extends Group {
  readonly members: readonly GroupMember[];
}

export interface GroupAssignment {
  readonly generation: number;
  readonly partitionIds: readonly number[];
}

export interface ConsumerOffset {
  readonly partitionId: number;
  readonly currentOffset: number;
  readonly storedOffset: number;
}

export interface SendReceipt {
  readonly streamId: number;
  readonly topicId: number;
  readonly partitionId: number;
  /** That of the first message that was stored, or if none was, of the first that it repeats. */
  readonly firstOffset: number;
  /** What a deduplicating topic left out, in the batch's order. The others follow `firstOffset` with no gap. */
  readonly duplicates?: readonly Duplicate[] | undefined;
}

export interface Duplicate {
  /** Its place in the batch. */
  readonly index: number;
  /** That of the stored message with the same id. */
  readonly offset: number;
}

const MESSAGE_FLAGS = ['pollMessages', 'sendMessages'] as const;
const EVERY_TOPIC_FLAGS = ['manageTopics', 'readTopics', ...MESSAGE_FLAGS] as const;
const SERVER_FLAGS = ['manageServers', 'readServers', 'manageUsers', 'readUsers'] as const;

/** The flags of each level of permissions, in the wire's order. */
export const GLOBAL_FLAGS = [...SERVER_FLAGS, 'manageStreams', 'readStreams', ...EVERY_TOPIC_FLAGS] as const;
export const STREAM_FLAGS = ['manageStream', 'readStream', ...EVERY_TOPIC_FLAGS] as const;
export const TOPIC_FLAGS = ['manageTopic', 'readTopic', ...MESSAGE_FLAGS] as const;

export function eachFlag<Flag extends string, const T>(flags: readonly Flag[], value: T): Record<Flag, T> {
  return Object.fromEntries(flags.map((flag) => [flag, value])) as Record<Flag, T>;
}

type Flags<List extends readonly string[]> = Readonly<Record<List[number], boolean>>;

export interface GlobalPermissions extends Flags<typeof GLOBAL_FLAGS> {}

export interface TopicPermissions extends Flags<typeof TOPIC_FLAGS> {
  readonly topicId: number;
}

export interface StreamPermissions extends Flags<typeof STREAM_FLAGS> {
  readonly streamId: number;
  readonly topics: readonly TopicPermissions[];
}

export interface Permissions {
  readonly global: GlobalPermissions;
  readonly streams: readonly StreamPermissions[];
}

export type UserStatus = 'active' | 'inactive';

export interface User extends ResourceOptions {
  readonly id: number;
  readonly username: string;
  readonly createdAt: number;
  readonly status: UserStatus;
}

export interface UserDetails extends User {
  readonly permissions: Permissions | undefined;
}

export interface Token {
  readonly name: string;
  /** `Infinity` for never. */
  readonly expiresAt: number;
}

export interface Login {
  readonly userId: number;
  /** Positive, below 2^43 and never given out twice, restarts included: producer ids derive from it. */
  readonly session: number;
  readonly isInCluster?: boolean;
}

export interface ConnectedClient {
  readonly id: number;
  /** Undefined before login. */
  readonly userId: number | undefined;
  readonly transport: 'tcp' | 'quic' | 'http' | 'websocket';
  readonly address: string;
  readonly groupCount: number;
}

export interface Membership {
  readonly streamId: number;
  readonly topicId: number;
  readonly groupId: number;
}

export interface ConnectedClientDetails extends ConnectedClient {
  readonly groups: readonly Membership[];
}

export interface ClusterNode {
  readonly replicaId: number;
  readonly name: string;
  readonly ip: string;
  readonly tcpPort: number;
  readonly quicPort: number;
  readonly httpPort: number;
  readonly websocketPort: number;
  readonly role: 'leader' | 'follower';
  readonly status: 'healthy' | 'starting' | 'stopping' | 'unreachable' | 'maintenance' | 'unknown';
}

export interface Cluster {
  readonly name: string;
  readonly nodes: readonly ClusterNode[];
}

export interface CacheMetrics {
  readonly streamId: number;
  readonly topicId: number;
  readonly partitionId: number;
  readonly hits: number;
  readonly misses: number;
  readonly hitRatio: number;
}

export interface Stats {
  readonly processId: number;
  /** Percent. */
  readonly cpuUsage: number;
  readonly totalCpuUsage: number;
  readonly memoryBytes: number;
  readonly totalMemoryBytes: number;
  readonly availableMemoryBytes: number;
  readonly runTime: number;
  readonly startedAt: number;
  readonly readBytes: number;
  readonly writtenBytes: number;
  readonly messageBytes: number;
  readonly streamCount: number;
  readonly topicCount: number;
  readonly partitionCount: number;
  readonly segmentCount: number;
  readonly messageCount: number;
  readonly clientCount: number;
  readonly groupCount: number;
  readonly hostname: string;
  readonly osName: string;
  readonly osVersion: string;
  readonly kernelVersion: string;
  readonly serverVersion: string;
  /** major * 10^6 + minor * 10^3 + patch. */
  readonly serverSemver: number;
  readonly cacheMetrics: readonly CacheMetrics[];
  readonly threadCount: number;
  readonly freeDiskBytes: number;
  readonly totalDiskBytes: number;
  readonly openFileCount: number;
  readonly openFileLimit: number;
}
