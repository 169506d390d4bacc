/** Where new partitions go. */
import type { OfTopic } from '../../core/catalog/changes.js';
import type { NodeId } from '../../shards/roles.js';
import type { ClusterChange, StoredNode } from './changes.js';
import type { ClusterState } from './cluster-state.js';
import { type Layout, NOBODY, pack, Standing } from './layout.js';
import { Load } from './load.js';

/** Further partitions repeat the layouts of these, for each node. */
const PATTERN_PER_NODE = 60;
const MAX_PATTERN = 1000;

/** The one with the lowest costs, of which each counts only if those before it tie. */
export function cheapest<Item>(
  items: readonly Item[],
  costsOf: (item: Item) => readonly number[],
): Item | undefined {
  let best: { item: Item; costs: readonly number[] } | undefined;
  for (const item of items) {
    const costs = costsOf(item);
    const at = costs.findIndex((cost, index) => cost !== best?.costs[index]);
    if (best === undefined || (costs[at] ?? 0) < (best.costs[at] ?? 0)) best = { item, costs };
  }
  return best?.item;
}

/** How many of `others` would be lost with `node`'s rack. A node without one is a rack of its own. */
export function rackMates(state: ClusterState, node: NodeId, others: readonly NodeId[]): number {
  const rack = state.nodes.get(node)?.rack;
  if (!rack) return 0;
  return others.filter((other) => other !== node && state.nodes.get(other)?.rack === rack).length;
}

function placeOne(state: ClusterState, copyCount: number, inTopic: Load, inAll: Load): Layout {
  const chosen: NodeId[] = [];
  const costsOf = ({ id, isDraining }: StoredNode) => [
    Number(!state.isUp(id)),
    Number(isDraining),
    rackMates(state, id, chosen),
    ...(chosen.length === 0 ? [inTopic.leadsOn(id), inAll.leadsOn(id)] : []),
    inTopic.copiesOn(id),
    inAll.copiesOn(id),
  ];
  while (chosen.length < copyCount) {
    const node = cheapest(
      [...state.nodes.values()].filter(({ id }) => !chosen.includes(id)),
      costsOf,
    );
    if (node === undefined) break;
    chosen.push(node.id);
  }
  const [leader = NOBODY] = chosen;
  // Empty copies are in sync. Epochs start above those of a deleted partition that had the same ids.
  const copies = chosen.map((node) => ({ node, standing: Standing.trusted }));
  return { epoch: state.highestEpoch + 1, leader, leaving: NOBODY, copies };
}

/**
 * Makes a topic, or gives it another count of partitions or of copies. New partitions are spread over racks and nodes;
 * the others get their copies by moves. It belongs in one entry with the catalog's change.
 */
export function placeTopic(
  state: ClusterState,
  { streamId, topicId }: OfTopic,
  partitionCount: number,
  copyCount: number,
): ClusterChange[] {
  const topic = state.topic({ streamId, topicId });
  if (topic?.copyCount === copyCount && topic.partitions.length === partitionCount) return [];
  const partitions = topic?.partitions ?? [];
  const loads = [Load.of(partitions), state.load.clone()] as const;
  const length = Math.min(
    partitionCount - partitions.length,
    state.nodes.size * PATTERN_PER_NODE,
    MAX_PATTERN,
  );
  const pattern = Array.from({ length }, () => {
    const layout = placeOne(state, copyCount, ...loads);
    for (const load of loads) load.add(layout, 1);
    return pack(layout);
  });
  return [{ type: 'topic', streamId, topicId, copyCount, partitionCount, pattern }];
}
