/** What the cluster's log holds beside the catalog's changes. These shapes are stored: add to them, but never alter them. */
import type { Address } from '../../config/address.js';
import type { OfTopic } from '../../core/catalog/changes.js';
import type { ClusterNode } from '../../core/cluster.js';
import type { NodeId } from '../../shards/roles.js';
import type { PackedLayout } from './layout.js';

export type NodeStatus = 'up' | 'stopping' | 'down';

/** What a node says of itself when it starts. */
export interface NodeProfile {
  readonly name: string;
  readonly rack: string | undefined;
  /** Where other nodes reach it. */
  readonly address: Address;
  readonly advertised: ClusterNode['advertised'];
  /** Its data directory's. */
  readonly identity: string;
  readonly version: string;
}

export interface StoredNode extends NodeProfile {
  readonly id: NodeId;
  /** Rises with each start of its process. */
  readonly incarnation: number;
  readonly status: NodeStatus;
  readonly isDraining: boolean;
}

/** What became of a node's files since it last ran. When in doubt, it is `rebooted`. */
export type Start = 'clean' | 'restarted' | 'rebooted' | 'wiped';

interface Changes {
  /** The node leads nothing any more, and its copies in in-sync sets stand as `start` says. */
  join: { readonly node: StoredNode; readonly start: Start };
  status: { readonly id: NodeId; readonly status: NodeStatus };
  drain: { readonly id: NodeId; readonly isDraining: boolean };
  /** Once its listeners have opened, if they are not where its settings said. */
  advertise: Pick<StoredNode, 'id' | 'advertised'>;
  /** Its copies go with it. */
  remove: { readonly id: NodeId };
  /** The owner of each slot of keys. */
  owners: { readonly slots: readonly NodeId[] };
  /** Makes or changes a topic. The partitions that it gains take the layouts of `pattern` in turn. */
  topic: OfTopic & {
    readonly copyCount: number;
    readonly partitionCount: number;
    readonly pattern: readonly PackedLayout[];
  };
  /** Without `topicId`, all of the stream's. */
  dropTopics: { readonly streamId: number; readonly topicId?: number };
  /** Each of `topics` is a stream's id, a topic's, and then pairs of a partition's id and its place in `layouts`. */
  assign: { readonly layouts: readonly PackedLayout[]; readonly topics: readonly (readonly number[])[] };
  /** Without `value`, it is deleted. */
  value: { readonly key: string; readonly value?: unknown };
  /** It moves the log's head, so that a write whose outcome is unknown can no longer land. */
  barrier: unknown;
}

export type ClusterChange = {
  [Type in keyof Changes]: { readonly type: Type } & Changes[Type];
}[keyof Changes];

export interface ClusterSnapshot {
  readonly entry: number;
  readonly term: number;
  readonly nextNodeId: NodeId;
  readonly highestEpoch: number;
  readonly nodes: readonly StoredNode[];
  readonly slots: readonly NodeId[];
  readonly layouts: readonly PackedLayout[];
  /** A stream's id, a topic's, its count of copies, and then each partition's place in `layouts`. */
  readonly topics: readonly (readonly number[])[];
  readonly values: readonly (readonly [string, unknown])[];
}
