/** Keys hash to slots, and each slot has an owner. */
import type { NodeId } from '../../shards/roles.js';

const SLOT_COUNT = 256;

/** FNV-1a, folded. Every release must give a key the same slot. */
export function slotOf(key: string): number {
  let hash = 0x811c9dc5;
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), 0x01000193);
  return ((hash ^ (hash >>> 8) ^ (hash >>> 16) ^ (hash >>> 24)) >>> 0) % SLOT_COUNT;
}

/** Deals out the slots that none of `nodes` owns. To `spread` also takes from those that have over their share. */
export function dealSlots(
  slots: readonly NodeId[],
  nodes: readonly NodeId[],
  spread: boolean,
): readonly NodeId[] {
  if (nodes.length === 0) return slots;
  const counts = new Map(nodes.map((node) => [node, 0]));
  const countOf = (node: NodeId) => counts.get(node) ?? Infinity;
  const take = (node: NodeId) => {
    counts.set(node, countOf(node) + 1);
    return node;
  };
  const share = spread ? Math.ceil(SLOT_COUNT / nodes.length) : SLOT_COUNT;
  const kept = Array.from({ length: SLOT_COUNT }, (_, slot) => {
    const owner = slots[slot];
    return owner !== undefined && countOf(owner) < share ? take(owner) : undefined;
  });
  return kept.map(
    (owner) => owner ?? take(nodes.reduce((least, node) => (countOf(node) < countOf(least) ? node : least))),
  );
}
