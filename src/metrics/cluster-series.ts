import type { Metric } from '../core/feature.js';
import { type ClusterStatus, type NodeStatus, PARTITION_CONDITIONS } from '../protocol/cluster-status.js';
import { series } from './series.js';

/** Every node gives them for the whole cluster, so that a dead one is still reported. */
export function clusterSeries({ etcd, nodes, partitions }: ClusterStatus): Metric[] {
  const byNode = (name: string, help: string, read: (node: NodeStatus) => number) =>
    series(
      `galgo_cluster_node_${name}`,
      help,
      nodes.map((node) => [read(node), node.name]),
      'node',
    );
  return [
    series('galgo_cluster_etcd_up', '1 if this node reaches etcd.', etcd.problem === undefined ? 1 : 0),
    byNode('up', '1 unless the node is down.', ({ state }) => (state === 'down' ? 0 : 1)),
    byNode('leaders', 'Partitions that the node leads.', ({ leaderCount }) => leaderCount),
    byNode('copies', 'Partitions of which the node has a copy.', ({ copyCount }) => copyCount),
    byNode('lagging_copies', "The node's copies that are not in sync.", ({ laggingCount }) => laggingCount),
    series(
      'galgo_cluster_partitions',
      'Partitions in each condition.',
      PARTITION_CONDITIONS.map((condition) => [partitions[condition].count, condition]),
      'condition',
    ),
  ];
}
