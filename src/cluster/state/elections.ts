/** Who leads next. Every copy in the in-sync set refuses the old leader before it leads, so no election waits for a clock. */
import type { NodeId } from '../../shards/roles.js';
import { type Outlook, withoutStragglers } from './in-sync.js';
import { isTrusted, type Layout, preferredLeaderOf, Standing, withStanding } from './layout.js';

export function elect(outlook: Outlook, layout: Layout, leader: NodeId): Layout {
  const led = { ...withStanding(layout, leader, Standing.trusted), leader, epoch: layout.epoch + 1 };
  return withoutStragglers(outlook, led);
}

/** The other trusted copies that could get a write acknowledged. */
export function successorsOf({ state, reach }: Outlook, layout: Layout): NodeId[] {
  return layout.copies
    .filter((copy) => isTrusted(copy) && copy.node !== layout.leader && state.isUp(copy.node))
    .map(({ node }) => node)
    .filter((node) => reach.hasMajority(layout, node));
}

export function isUnwilling({ state }: Outlook, layout: Layout, node: NodeId): boolean {
  return node === layout.leaving || state.nodes.get(node)?.isDraining === true;
}

/** Successive `turn`s spread one node's partitions over the others. */
export function chooseAmong(
  outlook: Outlook,
  layout: Layout,
  nodes: readonly NodeId[],
  turn: number,
): NodeId | undefined {
  const willing = nodes.filter((node) => !isUnwilling(outlook, layout, node));
  const preferred = preferredLeaderOf(layout);
  if (willing.includes(preferred)) return preferred;
  const choices = willing.length > 0 ? willing : nodes;
  return choices[turn % choices.length];
}

/** A trusted copy in place of a leader that is gone or cut off, as a node that holds another copy sees it. */
export function replacementFor(outlook: Outlook, layout: Layout, turn: number): NodeId | undefined {
  const { self, state, reach } = outlook;
  const isGone = state.isDown(layout.leader);
  if (!isGone && !reach.hasLostLeader(layout)) return undefined;
  const chosen = chooseAmong(outlook, layout, successorsOf(outlook, layout), turn);
  if (chosen !== undefined || !isGone) return chosen;
  // Without a majority it can at least say why sends fail, and refill the others as they return.
  const mayLead = state.isUp(self) && layout.copies.some((copy) => copy.node === self && isTrusted(copy));
  return mayLead ? self : undefined;
}
