/** Calls that go to every node. */
import type { NodeId } from '../shards/roles.js';
import type { Cluster, Topology } from './cluster.js';

export function upNodeIds(topology: Topology): NodeId[] {
  return topology.nodes().flatMap(({ id, isUp }) => (isUp ? id : []));
}

/** The answers of the other nodes that are up. One that fails is left out, and must catch up when its link returns. */
export async function tellOthers<Output>(cluster: Cluster, name: string, input: unknown): Promise<Output[]> {
  const others = upNodeIds(cluster).filter((id) => id !== cluster.selfId);
  const outcomes = await Promise.allSettled(others.map((id) => cluster.calls.call<Output>(id, name, input)));
  return outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
}
