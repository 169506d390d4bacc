/** What the rest of the broker sees of its cluster. A node that stands alone has none. */
import type { Address } from '../config/address.js';
import type { ClusterStatus } from '../protocol/cluster-status.js';
import type { NodeId, PartitionIds } from '../shards/roles.js';

export type AdvertisedTransport = 'tcp' | 'quic' | 'http' | 'websocket' | 'kafka';

export interface ClusterNode {
  readonly id: NodeId;
  readonly name: string;
  readonly rack: string | undefined;
  /** Whether it has joined, and has neither stopped nor been given up. */
  readonly isUp: boolean;
  /** Where clients reach it. */
  readonly advertised: Readonly<Partial<Record<AdvertisedTransport, Address>>>;
}

export interface Leadership {
  readonly leader: NodeId | undefined;
  /** Rises with each change of leader, and fits 31 bits. */
  readonly epoch: number;
  readonly replicas: readonly NodeId[];
  readonly inSync: readonly NodeId[];
}

/** As far as this node has heard. Nothing in it waits. */
export interface Topology {
  readonly name: string;
  /** A random UUID, which tells it from every other that had its name. */
  readonly identity: string;
  /** Zero until this node has joined, which is before any feature starts or client connects. */
  readonly selfId: NodeId;
  /** The number of the last entry that changed which nodes are up, or who owns a key. It fences owners. */
  readonly term: number;
  nodes(): readonly ClusterNode[];
  leadershipOf(partition: PartitionIds): Leadership;
  /** The one node that is to run what `key` names, such as a group or a connector. Nodes in one term agree. */
  ownerOf(key: string): NodeId | undefined;
  /** Hears that nodes, owners or leaders have changed. It returns what ends that. */
  onChange(listener: () => void): () => void;
}

export type NodeCallHandler<Input> = (input: Input, from: NodeId, signal: AbortSignal) => unknown;

/**
 * Named calls between the nodes' main threads, this one included, with whatever MessagePack carries. Calls to one node
 * start in the order they were made. A `BrokerError` crosses as it is.
 */
export interface NodeCalls {
  /** The signal is aborted when the caller gives up or its link ends. */
  handle<Input>(name: string, handler: NodeCallHandler<Input>): void;
  /** It fails with `notLeader` if nothing was sent, and with `outcomeUnknown` if the link ended after that. */
  call<Output>(node: NodeId, name: string, input: unknown, signal?: AbortSignal): Promise<Output>;
  /** Hears that a link has come up or ended. It returns what ends that. */
  onLink(listener: (node: NodeId, isUp: boolean) => void): () => void;
}

/** Small values that every node sees, beside the catalog and in one order with it. */
export interface SharedValues {
  get(key: string): unknown;
  /** Sets it, or with `undefined` deletes it, unless it is no longer `expected`. It needs etcd. */
  swap(key: string, expected: unknown, value: unknown): Promise<boolean>;
}

export interface Cluster extends Topology {
  readonly calls: NodeCalls;
  readonly values: SharedValues;
  /** Why clients should go to another node, if they should. */
  readonly unreadiness: string | undefined;
  /** It waits for other nodes for a second at most. */
  status(): Promise<ClusterStatus>;
}
