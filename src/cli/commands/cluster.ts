import type { Command } from 'commander';
import { listModeOption, subcommand } from '../arguments.js';
import { action } from '../session.js';

const NODE = { name: 'Node', ip: 'Address', tcpPort: 'TCP port', role: 'Role', status: 'Status' };

export function define(parent: Command): void {
  subcommand(parent, 'metadata m', 'show the cluster and its nodes')
    .addOption(listModeOption())
    .action(
      action(async ({ call, output }) => {
        const cluster = await call('getCluster', {});
        output.details(cluster, { name: 'Cluster' }, ['nodes', cluster.nodes, NODE]);
      }),
    );
}
