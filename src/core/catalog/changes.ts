/** What the catalog's journal holds. These shapes are on disk: add to them, but never alter them. */
import type { Permissions, UserStatus } from '../../protocol/records.js';
import type { PasswordHash } from '../users/password-hash.js';

export interface Created {
  readonly id: number;
  name: string;
  readonly createdAt: number;
  /** Of a stream or topic: the number of the change that gave it its name. Format 2 stored none. */
  namedIn?: number | undefined;
}

export interface Identified {
  /** A random UUID, which tells it from every other that had its name or ids. Format 1 stored none. */
  identity?: string | undefined;
}

export type OptionValues = Readonly<Record<string, string | number | boolean>>;

export interface TopicOptions {
  readonly chosen: OptionValues;
  /** As they stood at creation, so that a later change of the broker's defaults deletes nothing. */
  readonly defaults: OptionValues;
  /** The configs that Kafka's clients set, as they wrote them. */
  readonly kafka?: Readonly<Record<string, string>>;
}

export interface StoredPartition {
  readonly createdAt: number;
  /** The number of the change that created it. */
  readonly incarnation: number;
}

export interface StoredToken {
  readonly name: string;
  /** SHA-256, in hexadecimal. */
  readonly hash: string;
  readonly expiresAt: number;
  /** Of a token that stands for a login: the hash of the token that logged in, with which it is dropped. */
  readonly parentHash?: string;
  /** Of a token that stands for a login: the certificate's chain that logged in, which must stay good. */
  readonly certificateChain?: string;
}

export interface StoredUser extends Created {
  status: UserStatus;
  password: PasswordHash;
  permissions: Permissions | undefined;
  /** A certificate for this name that was issued earlier is another user's. */
  certifiedFrom?: number;
}

export interface VacatedName {
  readonly name: string;
  readonly userId: number;
  readonly certifiedFrom: number;
  readonly at: number;
}

export interface VacatedNamesSnapshot {
  readonly forgottenUntil: number;
  readonly entries: readonly VacatedName[];
}

interface OfStream {
  readonly streamId: number;
}

export interface OfTopic extends OfStream {
  readonly topicId: number;
}

interface OfUser {
  readonly userId: number;
}

interface Withdrawal {
  /** Ends the user's logins, and drops the tokens that stand for logins. */
  readonly endsLogins?: boolean;
  /** When a name that this change frees was given up. */
  readonly at?: number;
}

/** Files that a recorded deletion has yet to remove. */
export type Cleanup =
  | ({ readonly of: 'stream' } & OfStream)
  | ({ readonly of: 'topic' } & OfTopic)
  | ({ readonly of: 'group'; readonly groupId: number } & OfTopic)
  | ({ readonly of: 'partitions'; readonly firstId: number; readonly incarnations: number[] } & OfTopic);

interface Changes {
  createStream: Created;
  renameStream: OfStream & { readonly name: string };
  deleteStream: OfStream;
  createTopic: OfStream &
    Created &
    Identified & { readonly partitionCount: number; readonly options: TopicOptions };
  /** Each topic that has no identity gets one that follows from the random `seed` and its ids. */
  identifyTopics: { readonly seed: string };
  updateTopic: OfTopic & { readonly name: string; readonly options: TopicOptions };
  deleteTopic: OfTopic;
  /** `incarnation` is given only on the way to a snapshot. */
  createPartitions: OfTopic & {
    readonly count: number;
    readonly createdAt: number;
    readonly incarnation?: number;
  };
  deletePartitions: OfTopic & { readonly count: number };
  createGroup: OfTopic & Created;
  deleteGroup: OfTopic & { readonly groupId: number };
  finishCleanup: { readonly cleanupId: number };
  /** In a cluster each node cleans up for itself, so this is not counted among the changes. */
  finishOwnCleanup: { readonly cleanupId: number };
  /** Ends the way to a snapshot, by taking the counters that no other change sets. It is never stored. */
  reachSnapshot: { readonly snapshot: Snapshot };
  createUser: { readonly user: StoredUser };
  updateUser: OfUser & Withdrawal & { readonly name: string; readonly status: UserStatus };
  setPassword: OfUser & Withdrawal & { readonly password: PasswordHash };
  setPermissions: OfUser & { readonly permissions: Permissions | undefined };
  deleteUser: OfUser & Withdrawal;
  /** Also drops the user's tokens that had expired by `createdAt`. */
  createToken: OfUser & { readonly token: StoredToken; readonly createdAt: number };
  deleteToken: OfUser & { readonly name: string };
  reserveSessions: { readonly below: number };
}

/** Its time and ids are already chosen, and it was checked against the state that it applies to. */
export type Change = { [Type in keyof Changes]: { readonly type: Type } & Changes[Type] }[keyof Changes];

export interface Listing<Entry> {
  readonly nextId: number;
  readonly entries: readonly Entry[];
}

export interface TopicSnapshot extends Created, Identified {
  readonly options: TopicOptions;
  readonly partitions: readonly StoredPartition[];
  readonly groups: Listing<Created>;
}

/** The whole state. It is only ever a journal's first entry. */
export interface Snapshot {
  readonly type: 'snapshot';
  readonly commit: number;
  readonly sessionsBelow: number;
  readonly streams: Listing<Created & { readonly topics: Listing<TopicSnapshot> }>;
  readonly users: Listing<StoredUser & { readonly tokens: readonly StoredToken[] }>;
  readonly vacatedNames?: VacatedNamesSnapshot;
  readonly cleanups: readonly (readonly [number, Cleanup])[];
}
