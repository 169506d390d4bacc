/** The changes by which nodes come and go. Each function decides on the state at the log's head. */
import { BrokerError } from '../../protocol/errors.js';
import type { NodeId } from '../../shards/roles.js';
import type {
  ClusterChange,
  ClusterSnapshot,
  NodeProfile,
  NodeStatus,
  Start,
  StoredNode,
} from './changes.js';
import type { ClusterState } from './cluster-state.js';
import { copyOn, isAwaited, NOBODY, pack, Standing, unpack } from './layout.js';
import { dealSlots } from './owners.js';

/** More elections than a node can have missed before etcd was lost. */
const EPOCH_LEAP = 100_000;

/** Gives new owners to the keys that need them, once `id` is as `changed`, or gone. */
function ownersWith(
  state: ClusterState,
  id: NodeId,
  changed: StoredNode | undefined,
  spread = false,
): ClusterChange[] {
  const others = [...state.nodes.values()].filter((node) => node.id !== id);
  const up = (changed ? [...others, changed] : others).filter((node) => node.status === 'up');
  const willing = up.filter((node) => !node.isDraining);
  const ids = (willing.length > 0 ? willing : up).map((node) => node.id);
  const slots = dealSlots(state.slots, ids, spread);
  return slots.every((owner, slot) => owner === state.slots[slot]) ? [] : [{ type: 'owners', slots }];
}

function knownNode(state: ClusterState, id: NodeId): StoredNode {
  const node = state.nodes.get(id);
  if (node === undefined) throw new BrokerError('resourceNotFound', `The cluster has no node ${id}.`);
  return node;
}

/** Without `id` it is a new node, which takes its share of the keys. One that returns takes none from the living. */
export function joinNode(
  state: ClusterState,
  id: NodeId | undefined,
  profile: NodeProfile,
  start: Start,
): { node: StoredNode; changes: ClusterChange[] } {
  const before = id === undefined ? undefined : knownNode(state, id);
  const node: StoredNode = {
    ...profile,
    id: id ?? state.nextNodeId,
    incarnation: (before?.incarnation ?? 0) + 1,
    status: 'up',
    isDraining: before?.isDraining ?? false,
  };
  return { node, changes: [{ type: 'join', node, start }, ...ownersWith(state, node.id, node, !before)] };
}

/** For a lease that has ended, a node that has its lease again, or a stop. Nothing, if the node has started since. */
export function setNodeStatus(
  state: ClusterState,
  id: NodeId,
  incarnation: number,
  status: NodeStatus,
): ClusterChange[] {
  const node = state.nodes.get(id);
  if (node?.incarnation !== incarnation || node.status === status) return [];
  return [{ type: 'status', id, status }, ...ownersWith(state, id, { ...node, status })];
}

/** A draining node gives up its keys, its leadership, and each copy that another node can take. */
export function drainNode(state: ClusterState, id: NodeId, isDraining: boolean): ClusterChange[] {
  const node = knownNode(state, id);
  if (node.isDraining === isDraining) return [];
  return [{ type: 'drain', id, isDraining }, ...ownersWith(state, id, { ...node, isDraining }, !isDraining)];
}

/** Only `force` gives up a partition's last copy that is in sync. */
export function removeNode(state: ClusterState, id: NodeId, force: boolean): ClusterChange[] {
  const node = knownNode(state, id);
  const held = [...state.partitions()].filter(({ layout }) => copyOn(layout, id));
  const refuse = (why: string) => new BrokerError('tooFewCopies', `Node ${node.name} ${why}`);
  if (state.nodes.size === 1) throw refuse("is the cluster's last.");
  if (node.status !== 'down' && held.length > 0)
    throw refuse(`is running, with copies of ${held.length} partitions. Drain it or stop it first.`);
  const lost = held.filter(({ layout }) => {
    const whole = layout.copies.filter((copy) => isAwaited(copy));
    return whole.length === 1 && whole[0]?.node === id;
  });
  if (lost.length > 0 && !force) {
    throw refuse(
      `has the only copy in sync of ${lost.length} partitions. Start it and drain it, or force its removal and lose those messages.`,
    );
  }
  return [{ type: 'remove', id }, ...ownersWith(state, id, undefined)];
}

/** Shares the keys evenly among the nodes that are up. */
export function spreadOwners(state: ClusterState): ClusterChange[] {
  return ownersWith(state, NOBODY, undefined, true);
}

/**
 * The state to begin a new log with, from a node's copy of a lost one. That copy may be old, so no node is up and no copy
 * is trusted: each partition goes to its best log once its nodes have joined.
 */
export function afterLostLog(snapshot: ClusterSnapshot): ClusterSnapshot {
  const epoch = snapshot.highestEpoch + EPOCH_LEAP;
  const layouts = snapshot.layouts.map(unpack).map(({ leaving, copies }) => {
    const doubted = copies.map(({ node }) => ({ node, standing: Standing.rebooted }));
    return pack({ epoch, leader: NOBODY, leaving, copies: doubted });
  });
  const nodes = snapshot.nodes.map((node) => ({
    ...node,
    incarnation: node.incarnation + EPOCH_LEAP,
    status: 'down' as const,
  }));
  return { ...snapshot, highestEpoch: epoch, layouts, nodes };
}
