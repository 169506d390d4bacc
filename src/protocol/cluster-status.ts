/** What the operations `cluster.*` take and give, as JSON. Nodes are named by `name` in inputs, and by `id` in results. */

export interface NodeStatus {
  readonly id: number;
  readonly name: string;
  readonly rack: string | undefined;
  /** `stopping` is handing over what it leads. */
  readonly state: 'up' | 'stopping' | 'down';
  /** Its copies are being moved to other nodes, or have been. */
  readonly isDraining: boolean;
  readonly version: string;
  /** Where other nodes reach it. */
  readonly address: string;
  /** Who cannot reach it there, and why, though it counts as up. */
  readonly problem: string | undefined;
  /** `host:port` by transport. */
  readonly advertised: Readonly<Record<string, string>>;
  readonly leaderCount: number;
  readonly copyCount: number;
  /** Its copies that are not in sync. */
  readonly laggingCount: number;
  /** If this node failed now: the partitions that would stop taking sends, and those whose only in-sync copy it has. */
  readonly ifItFails: { readonly stoppedCount: number; readonly lostCount: number };
}

export interface LaggingCopy {
  readonly node: number;
  /** Offsets behind the leader. Undefined if the leader or the copy cannot say. */
  readonly lag: number | undefined;
}

export interface PartitionStatus {
  readonly streamId: number;
  readonly topicId: number;
  readonly partitionId: number;
  readonly stream: string;
  readonly topic: string;
  readonly leader: number | undefined;
  readonly epoch: number;
  readonly replicas: readonly number[];
  readonly inSync: readonly number[];
  readonly lagging: readonly LaggingCopy[];
}

/**
 * `leaderless` takes no reads or sends. `refusing` has a leader, but too few copies in sync to take sends. `lagging` has
 * a copy that is not in sync. With one more failure, `wouldStop` would take no sends, and `wouldLose` would have no
 * in-sync copy left.
 */
export const PARTITION_CONDITIONS = ['leaderless', 'refusing', 'lagging', 'wouldStop', 'wouldLose'] as const;
export type PartitionCondition = (typeof PARTITION_CONDITIONS)[number];

/** `inspect cluster.status`, as the answering node sees it. A lone node has no such operation. */
export interface ClusterStatus {
  readonly name: string;
  readonly selfId: number;
  readonly etcd: {
    readonly urls: readonly string[];
    /** Why the cluster cannot be changed now, if it cannot. */
    readonly problem: string | undefined;
    /** The number of the last entry that this node has applied. */
    readonly entry: number;
  };
  readonly nodes: readonly NodeStatus[];
  readonly partitionCount: number;
  /** How many partitions are in each condition, and the first 20 of them. */
  readonly partitions: Readonly<
    Record<PartitionCondition, { readonly count: number; readonly first: readonly PartitionStatus[] }>
  >;
}

/** For `inspect cluster.partitions`. */
export interface PartitionsQuery {
  readonly stream?: string | number;
  readonly topic?: string | number;
  /** Only those with a copy there. */
  readonly node?: string;
  readonly condition?: PartitionCondition;
  readonly skip?: number;
  /** 100 by default, and 1,000 at most. */
  readonly limit?: number;
}

export interface PartitionsPage {
  readonly total: number;
  readonly partitions: readonly PartitionStatus[];
}

/** For `manage cluster.drain`, which returns at once. The node is empty when its `copyCount` is zero. */
export interface DrainRequest {
  readonly node: string;
  /** Lets it hold copies again. */
  readonly undo?: boolean;
}

export interface Draining {
  /** Its copies that no other node can take, until a node is added or their topics have fewer copies. */
  readonly stuckCount: number;
}

/** For `manage cluster.remove`. The node must be down. */
export interface RemoveRequest {
  readonly node: string;
  /** Also if some partitions have their only in-sync copy there, and so lose messages. */
  readonly force?: boolean;
}

/** Of `manage cluster.rebalance`, which takes no input and returns once the moves have begun. */
export interface Rebalancing {
  readonly movedCount: number;
}
