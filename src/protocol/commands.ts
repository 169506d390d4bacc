/** What a request asks for and what answers it, whatever dialect it came in. */
import type { FrameFormat } from '../kernel/layouts.js';
import type { ConsumerRoute, LeaderRoute, NodeRoutes } from './cluster-routes.js';
import type { PartitionPosition, PositionQuery } from './epochs.js';
import type { BrokerError } from './errors.js';
import type { PolledMessages, SentMessages } from './message-data.js';
import type {
  Cluster,
  ConnectedClient,
  ConnectedClientDetails,
  ConsumerOffset,
  Group,
  GroupAssignment,
  GroupDetails,
  Identifier,
  Login,
  OptionDescription,
  OptionScope,
  Options,
  PartitionContext,
  PartitionRoute,
  Permissions,
  SendReceipt,
  Stats,
  Stream,
  StreamDetails,
  Token,
  Topic,
  TopicDetails,
  User,
  UserDetails,
  UserStatus,
} from './records.js';
import type { Parcel, TakenRequest } from './rpc.js';

export type * from './records.js';

export interface InStream {
  readonly stream: Identifier;
}

export interface InTopic extends InStream {
  readonly topic: Identifier;
}

export interface InGroup extends InTopic {
  readonly group: Identifier;
}

export interface InPartition extends InTopic {
  readonly partitionId: number;
}

/** An `externalGroup` holds offsets under an existing group, with no membership or range check. */
export type ConsumerKind = 'consumer' | 'group' | 'externalGroup';

export interface AsConsumer extends InTopic {
  readonly consumerKind: ConsumerKind;
  readonly consumer: Identifier;
}

export interface AtOffset extends AsConsumer {
  /** If undefined, a single consumer means partition 0, and a group the one that it polled last. */
  readonly partitionId: number | undefined;
  readonly context: PartitionContext;
  /** Set for the clients of Iggy 0.6 and 0.7, which may store offset 0 before there is a message. */
  readonly allowsEmptyPartition?: boolean;
}

export interface GroupLookup {
  /** Set for the clients of Iggy 0.9. The others get an empty answer. */
  readonly refusesMissingTopic?: boolean;
}

/** Keys that neither field names keep their value. */
export interface OptionChanges {
  readonly options: Options;
  readonly resetOptions: readonly string[];
  /** True from Iggy 0.10, where compression and the replication factor are fixed at creation. */
  readonly refusesCreateOnlyOptions: boolean;
}

export interface SendCommand extends InTopic {
  readonly kind: 'send';
  readonly partitioning: 'balanced' | 'partition' | 'key';
  /** Zero unless `partitioning` is `partition`. */
  readonly partitionId: number;
  /** A copy. Undefined unless `partitioning` is `key`. */
  readonly key: Uint8Array | undefined;
  readonly idempotent: boolean;
  readonly context: PartitionContext;
  readonly messages: SentMessages;
}

export type PollStrategy = 'offset' | 'timestamp' | 'first' | 'last' | 'next';

export interface ReadBounds {
  readonly count: number;
  /** Of messages in their wire form; `Infinity` where the dialect cannot say. */
  readonly maxBytes: number;
  readonly waitMs: number;
  readonly minCount: number;
}

export interface PollCommand extends AsConsumer, ReadBounds {
  readonly kind: 'poll';
  /** If undefined, a single consumer reads partition 0, and a group rotates. */
  readonly partitionId: number | undefined;
  /** The broker picks the member's next partition. A member with none gets `NO_PARTITION`. */
  readonly rotate: boolean;
  /** A poll of another member's partition fails with `partitionNotOwned`, or gets `NO_PARTITION`. */
  readonly notOwned: 'error' | 'empty';
  readonly strategy: PollStrategy;
  /** The offset, or the time. */
  readonly value: number;
  readonly autoCommit: boolean;
  readonly format: FrameFormat;
  readonly context: PartitionContext;
}

export interface FetchTarget {
  readonly partitionId: number;
  readonly strategy: 'offset' | 'next';
  readonly value: number;
  readonly maxBytes: number;
  readonly context: PartitionContext;
}

export interface FetchCommand extends AsConsumer, ReadBounds {
  readonly kind: 'fetch';
  readonly autoCommit: boolean;
  readonly format: FrameFormat;
  /** From 1 to 1000, each of another partition. */
  readonly targets: readonly FetchTarget[];
}

/** The `partitionId` of a group poll that read nothing because the member does not own the partition. */
export const NO_PARTITION = 0xffff_ffff;

/** For a result that no shard was asked for. */
export const NO_MESSAGES: PolledMessages = {
  count: 0,
  firstOffset: 0,
  nextOffset: 0,
  currentOffset: 0,
  bytes: Buffer.alloc(0),
  startAt: 0,
  endAt: 0,
  release() {},
};

/** Whoever writes the reply releases `messages`. */
export interface PollResult {
  readonly partitionId: number;
  readonly context: PartitionContext;
  readonly messages: PolledMessages;
}

export interface FetchSection extends PollResult {
  /** If set, `messages` is `NO_MESSAGES`. */
  readonly error: BrokerError | undefined;
}

/** A command's fields, and its result. A `get` of something missing succeeds with `undefined`. */
interface Signatures {
  ping: [unknown, undefined];
  getStats: [unknown, Stats];
  /** Iggy's numbers: compression 1 is stored and 2 deflated; type 100 is everything. Yields a zip file. */
  getSnapshot: [{ readonly compression: number; readonly types: readonly number[] }, Uint8Array];
  getCluster: [unknown, Cluster];
  /** Held until the version is not this one. Zero is answered at once. */
  watchCluster: [{ readonly version: number }, NodeRoutes];
  /** By partition id. */
  getLeaders: [InTopic, readonly LeaderRoute[]];
  getConsumerRoute: [unknown, ConsumerRoute];
  /** From now on this connection may also poll and commit as the member that the same user's login `session` is. */
  attachSession: [{ readonly session: number }, undefined];
  describeOptions: [{ readonly scope: OptionScope }, readonly OptionDescription[]];
  getMe: [unknown, ConnectedClientDetails];
  getClient: [{ readonly clientId: number }, ConnectedClientDetails | undefined];
  getClients: [unknown, readonly ConnectedClient[]];

  login: [{ readonly username: string; readonly password: string }, Login];
  loginWithToken: [{ readonly token: string }, Login];
  logout: [unknown, undefined];
  getUser: [{ readonly user: Identifier }, UserDetails | undefined];
  getUsers: [unknown, readonly User[]];
  createUser: [
    {
      readonly username: string;
      readonly password: string;
      readonly status: UserStatus;
      readonly permissions: Permissions | undefined;
      readonly options: Options;
    },
    UserDetails,
  ];
  deleteUser: [{ readonly user: Identifier }, undefined];
  updateUser: [
    OptionChanges & {
      readonly user: Identifier;
      readonly username: string | undefined;
      readonly status: UserStatus | undefined;
    },
    undefined,
  ];
  updatePermissions: [
    {
      readonly user: Identifier;
      readonly permissions: Permissions | undefined;
      /** Refuses the change unless the user still has these. Only HTTP can say it. */
      readonly expected?: { readonly permissions: Permissions | undefined };
    },
    undefined,
  ];
  changePassword: [
    { readonly user: Identifier; readonly currentPassword: string; readonly newPassword: string },
    undefined,
  ];
  resetPassword: [{ readonly user: Identifier; readonly newPassword: string }, undefined];
  /** What has this text as its id, and what as its name. `within` is a topic's stream, or a group's stream and topic. */
  identify: [
    {
      readonly what: 'stream' | 'topic' | 'group' | 'user';
      readonly within: readonly Identifier[];
      readonly text: string;
    },
    { readonly nameOfId: string | undefined; readonly idOfName: number | undefined },
  ];
  getTokens: [unknown, readonly Token[]];
  /** `expiry` is a duration; zero and `Infinity` both mean never. Yields the token itself. */
  createToken: [{ readonly name: string; readonly expiry: number }, string];
  deleteToken: [{ readonly name: string }, undefined];

  getStream: [InStream, StreamDetails | undefined];
  getStreams: [unknown, readonly Stream[]];
  createStream: [{ readonly name: string; readonly options: Options }, StreamDetails];
  deleteStream: [InStream, undefined];
  updateStream: [InStream & OptionChanges & { readonly name: string | undefined }, undefined];
  purgeStream: [InStream, undefined];

  getTopic: [InTopic, TopicDetails | undefined];
  getTopics: [InStream, readonly Topic[]];
  createTopic: [
    InStream & {
      readonly name: string;
      readonly partitionCount: number;
      /** Classic settings arrive under their option keys, and are absent if left to the broker. */
      readonly options: Options;
      /** Several official SDKs hash keys themselves, so a topic of theirs must use xxh32. */
      readonly byOfficialSdk: boolean;
    },
    TopicDetails,
  ];
  deleteTopic: [InTopic, undefined];
  updateTopic: [InTopic & OptionChanges & { readonly name: string | undefined }, undefined];
  purgeTopic: [InTopic, undefined];
  createPartitions: [InTopic & { readonly count: number }, undefined];
  deletePartitions: [InTopic & { readonly count: number }, undefined];
  deleteSegments: [InPartition & { readonly count: number }, undefined];
  getPartitionRoute: [InPartition, PartitionRoute];

  send: [SendCommand, SendReceipt];
  poll: [PollCommand, PollResult];
  /** Targets that were not read may be left out. */
  fetch: [FetchCommand, readonly FetchSection[]];
  flush: [InPartition & { readonly fsync: boolean }, undefined];
  getOffset: [AtOffset, ConsumerOffset | undefined];
  storeOffset: [AtOffset & { readonly offset: number }, undefined];
  deleteOffset: [AtOffset, undefined];
  /** A partition that does not exist is left out. */
  getPositions: [
    AsConsumer & { readonly partitions: readonly PositionQuery[] },
    readonly PartitionPosition[],
  ];
  /** Those that the partition holds at `fromOffset` or later. */
  countMessages: [InPartition & { readonly fromOffset: number }, number];
  /** Stores a position, unless the history below it is no longer that of `epoch`. */
  commit: [
    Omit<AtOffset, 'allowsEmptyPartition'> & { readonly nextOffset: number; readonly epoch: number },
    undefined,
  ];

  getGroup: [InGroup & GroupLookup, GroupDetails | undefined];
  getGroups: [InTopic & GroupLookup, readonly Group[]];
  createGroup: [InTopic & { readonly name: string }, GroupDetails];
  deleteGroup: [InGroup, undefined];
  joinGroup: [InGroup, undefined];
  leaveGroup: [InGroup, undefined];
  /** Undefined if the client is not a member. */
  syncGroup: [InGroup, GroupAssignment | undefined];
  /** Held until the group's generation is not this one, or for half the member timeout. */
  watchGroup: [InGroup & { readonly generation: number }, undefined];

  /** Held until a replier has answered. */
  request: [InTopic & Parcel, Parcel];
  /** Yields an id that holds on this connection. */
  openReplier: [InTopic, number];
  /** Held until there are some. None means that it was cancelled, or the replier closed. */
  takeRequests: [{ readonly replierId: number; readonly count: number }, readonly TakenRequest[]];
  /** If `failed`, the payload is the error's text. */
  reply: [
    Parcel & { readonly replierId: number; readonly requestId: number; readonly failed: boolean },
    undefined,
  ];
  closeReplier: [{ readonly replierId: number }, undefined];

  /** Runs a named operation that only reads. Its input and its result are JSON. */
  inspect: [{ readonly name: string; readonly input: string }, string];
  /** As `inspect`, for an operation that changes something. */
  manage: [{ readonly name: string; readonly input: string }, string];
}

export type CommandKind = keyof Signatures;
export type Commands = { [Kind in CommandKind]: { readonly kind: Kind } & Signatures[Kind][0] };
export type Command = Commands[CommandKind];
export type Results = { [Kind in CommandKind]: Signatures[Kind][1] };
