import type { Logger } from '../base/logger.js';
import type { NodeId } from '../shards/roles.js';
import type { ClusterState } from './state/cluster-state.js';

/** Logs each other node's comings and goings, so that any one log tells the cluster's story. */
export function logNodeChanges(state: ClusterState, selfId: NodeId, logger: Logger): void {
  let former = new Map(state.nodes);
  state.onChange(({ hasNodes }) => {
    if (!hasNodes) return;
    for (const [id, { name }] of former)
      if (!state.nodes.has(id)) logger.info({ node: id }, `Node ${name} was removed.`);
    for (const [id, { name, status, incarnation, isDraining }] of state.nodes) {
      if (id === selfId) continue;
      const before = former.get(id);
      const tell = (what: string, level: 'info' | 'warn' = 'info') =>
        logger[level]({ node: id }, `Node ${name} ${what}.`);
      if (before === undefined) tell('has joined');
      else if (before.isDraining !== isDraining) tell(isDraining ? 'is draining' : 'takes copies again');
      else if (before.status !== status || before.incarnation !== incarnation)
        tell(`is ${status}`, status === 'down' && before.status === 'up' ? 'warn' : 'info');
    }
    former = new Map(state.nodes);
  });
}
