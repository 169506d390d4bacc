/** Who leaves an in-sync set. */
import type { NodeId } from '../../shards/roles.js';
import type { ClusterState } from './cluster-state.js';
import { type Copy, isAwaited, isTrusted, type Layout, quorumOf, Standing } from './layout.js';
import type { Reach } from './reach.js';

/** What one node knows. */
export interface Outlook {
  readonly self: NodeId;
  readonly state: ClusterState;
  readonly reach: Reach;
}

/** The leader, and the trusted copies that keep up with it. */
export function healthyCopies(
  { state, reach }: Outlook,
  layout: Layout,
  lagging?: ReadonlySet<NodeId>,
): Copy[] {
  const keepsUp = (node: NodeId) =>
    state.isUp(node) && reach.sees(layout.leader, node) && !lagging?.has(node);
  return layout.copies.filter(
    (copy) => isTrusted(copy) && (copy.node === layout.leader || keepsUp(copy.node)),
  );
}

/**
 * Drops every copy that holds the leader up, but only if a healthy majority remains. Otherwise nothing could be
 * acknowledged anyway, and those copies may yet be needed to lead.
 */
export function withoutStragglers(outlook: Outlook, layout: Layout, lagging?: ReadonlySet<NodeId>): Layout {
  const healthy = healthyCopies(outlook, layout, lagging);
  const isStraggler = (copy: Copy) => isAwaited(copy) && !healthy.includes(copy);
  if (healthy.length < quorumOf(layout) || !layout.copies.some(isStraggler)) return layout;
  const copies = layout.copies.map((copy) =>
    isStraggler(copy) ? { ...copy, standing: Standing.behind } : copy,
  );
  return { ...layout, copies };
}
