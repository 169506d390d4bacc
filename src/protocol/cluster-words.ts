/** A cluster's status in words, as the command line and the dashboard both give it. */
import type { ClusterStatus, NodeStatus, PartitionCondition, PartitionStatus } from './cluster-status.js';

export const CONDITION_WORDS: Readonly<Record<PartitionCondition, string>> = {
  leaderless: 'Without a leader',
  refusing: 'Refusing sends',
  lagging: 'With a lagging copy',
  wouldStop: 'One more failure would stop',
  wouldLose: 'One more failure would lose',
};

/** Whether it is whole: every node up and in reach, etcd too, and every copy in sync. */
export function healthOf({ etcd, nodes, partitions }: ClusterStatus): 'healthy' | 'degraded' | 'failing' {
  if (partitions.leaderless.count + partitions.refusing.count > 0) return 'failing';
  const isNeeded = ({ isDraining, copyCount }: NodeStatus) => !isDraining || copyCount > 0;
  const lacksNode = nodes.some((node) => (node.state !== 'up' || node.problem) && isNeeded(node));
  return lacksNode || etcd.problem || partitions.lagging.count > 0 ? 'degraded' : 'healthy';
}

export function stateOf({ state, problem, isDraining, copyCount }: NodeStatus): string {
  const word = problem ? 'unreachable' : state;
  if (!isDraining) return word;
  return `${word}, ${copyCount > 0 ? 'draining' : 'drained'}`;
}

export function riskOf({ ifItFails: { stoppedCount, lostCount } }: NodeStatus): string {
  const risks = [stoppedCount > 0 && `stops ${stoppedCount}`, lostCount > 0 && `loses ${lostCount}`];
  return risks.filter(Boolean).join(', ') || 'no harm';
}

/** A partition's nodes by their names. */
export function placesOf({ leader, inSync, lagging }: PartitionStatus, nodes: readonly NodeStatus[]) {
  const nameOf = (id: number) => nodes.find((node) => node.id === id)?.name ?? `#${id}`;
  return {
    leader: leader === undefined ? 'none' : nameOf(leader),
    inSync: inSync.map(nameOf).join(', '),
    lagging: lagging
      .map(({ node, lag }) => nameOf(node) + (lag === undefined ? '' : ` (${lag} behind)`))
      .join(', '),
  };
}
