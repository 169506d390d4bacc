/** What a node does for each partition of a cluster. */

/** From 1. A cluster never gives one out twice. */
export type NodeId = number;

export interface PartitionIds {
  readonly streamId: number;
  readonly topicId: number;
  readonly partitionId: number;
}

/**
 * What the records of a leader's epoch carry, and so what Kafka's clients take for its number. It is above any that
 * the partition had while its node stood alone.
 */
export function ordinalOfEpoch(epoch: number): number {
  return 2 ** 20 + epoch;
}

/** Another node's copy, as the leader is to treat it. */
export interface FollowerRole {
  readonly node: NodeId;
  /**
   * Nothing is acknowledged without an `inSync` or a `joining` copy, and only the former counts towards `minCopies`.
   * One stays `joining` for as long as its admission may yet take effect, and `inSync` until its removal has.
   */
  readonly standing: 'inSync' | 'joining' | 'outOfSync';
}

export interface LeaderRole {
  readonly kind: 'leader';
  /** From 1, and at most 31 bits. */
  readonly epoch: number;
  readonly followers: readonly FollowerRole[];
  /** With fewer in-sync copies, its own included, it refuses writes and commits nothing. */
  readonly minCopies: number;
  /** It refuses new writes with `notLeader`, finishes those in flight, and reports `drained`. */
  readonly isResigning?: boolean;
}

export type Role =
  | LeaderRole
  | { readonly kind: 'follower'; readonly epoch: number; readonly leader: NodeId }
  /** It keeps what it has, and serves nobody. Every partition starts so. */
  | { readonly kind: 'idle' }
  /** As `idle`, but the node is no longer to have a copy, so its files are removed. */
  | { readonly kind: 'removed' };

export interface RoleChange {
  readonly partition: PartitionIds;
  readonly role: Role;
}

/** What a leader says of a follower. Each is repeated every `lagMs` or so, while it matters. */
export type FollowerNews =
  /** An `outOfSync` copy is near enough to be made `joining`. */
  | 'caughtUp'
  /**
   * A `joining` copy has all that is committed, and will have from now on, so it may be admitted. It is also said
   * of an `inSync` one, once after each attach and each role.
   */
  | 'joined'
  /** In place of `joined`, for one that has lost older messages and cannot be spared for a refill. It leads only if it must. */
  | 'flawed'
  /** An `inSync` or `joining` copy holds up writes, has lost its link, or has failed. */
  | 'lagging';

/** What a copy says of itself. */
export type OwnNews =
  /** A new leader's committed offset has reached its epoch's start, so its stats are real. Said once. */
  | 'serving'
  /** A resigning leader has answered every write, and its in-sync followers have all that it has. */
  | 'drained'
  /** Its disk refuses writes, or it lacks what another copy has and cannot mend that. Another should lead. */
  | 'unfit';

/** `epoch` is that of the role in which it was made, or zero. */
export type CopyReport = { readonly partition: PartitionIds; readonly epoch: number } & (
  | { readonly kind: OwnNews }
  /** `incarnation` is that of the link over which the follower attached, or zero if it has not. */
  | { readonly kind: FollowerNews; readonly node: NodeId; readonly incarnation: number }
);

/** Of two copies, the one with the greater `lastEpoch`, and then the greater `nextOffset`, has more. */
export interface LogEnd {
  /** The ordinal of its last record's epoch; see `ordinalOfEpoch`. */
  readonly lastEpoch: number;
  readonly nextOffset: number;
  /** What lies below it has been committed, as far as this copy can tell. */
  readonly committed: number;
}

/** A follower that lacks something, as its leader sees it. */
export interface CopyLag {
  readonly partition: PartitionIds;
  readonly node: NodeId;
  /** Committed offsets that it is not known to have. */
  readonly offsetCount: number;
  readonly isAttached: boolean;
}
