import { setTimeout as sleep } from 'node:timers/promises';
import { type Command, Option } from 'commander';
import {
  type ClusterStatus,
  type Draining,
  PARTITION_CONDITIONS,
  type PartitionStatus,
  type PartitionsPage,
  type PartitionsQuery,
  type Rebalancing,
} from '../../protocol/cluster-status.js';
import { CONDITION_WORDS, healthOf, placesOf, riskOf, stateOf } from '../../protocol/cluster-words.js';
import { listModeOption, subcommand } from '../arguments.js';
import { CliError, ExitCode, warn } from '../failure.js';
import { counted } from '../output.js';
import { action, type Session } from '../session.js';

const METADATA = { name: 'Node', ip: 'Address', tcpPort: 'TCP port', role: 'Role', status: 'Status' };
const NODE = {
  name: 'Node',
  id: 'Id',
  state: 'State',
  rack: 'Rack',
  tcp: 'Clients',
  version: 'Version',
  leaderCount: 'Leads',
  copyCount: 'Copies',
  laggingCount: 'Lagging',
  risk: 'If it fails',
};
const PARTITION = {
  stream: 'Stream',
  topic: 'Topic',
  partitionId: 'Partition',
  leader: 'Leader',
  epoch: 'Epoch',
  inSync: 'In sync',
  lagging: 'Lagging',
};
const PAGE_ROWS = 1000;
const LOOK_AGAIN_MS = 500;

async function readStatus({ connect }: Session): Promise<ClusterStatus> {
  return (await connect()).inspect<ClusterStatus>('cluster.status').catch((error) => {
    if (error.code !== 'resourceNotFound') throw error;
    throw new CliError(
      'notFound',
      'This broker stands alone. Set cluster.etcd to make it a node of a cluster.',
    );
  });
}

async function statusOnce(
  session: Session,
  isAwaited: (status: ClusterStatus) => boolean,
): Promise<ClusterStatus> {
  for (; ; await sleep(LOOK_AGAIN_MS)) {
    const status = await readStatus(session);
    if (isAwaited(status)) return status;
  }
}

function listPartitions(
  { output }: Session,
  rows: readonly PartitionStatus[],
  { nodes }: ClusterStatus,
): void {
  output.list(
    rows.map((row) => ({ ...row, ...placesOf(row, nodes) })),
    PARTITION,
  );
}

async function showStatus(session: Session<{ wait?: boolean; check?: boolean }>): Promise<void> {
  const { output } = session;
  const { wait, check } = session.options;
  const status = await statusOnce(session, (each) => !wait || healthOf(each) === 'healthy');
  const { name, etcd, nodes, partitionCount, partitions } = status;
  const health = healthOf(status);
  if (check && health !== 'healthy') process.exitCode = ExitCode.failed;
  if (output.isJson) return output.json({ ...status, health });

  const counts = Object.fromEntries(PARTITION_CONDITIONS.map((each) => [each, partitions[each].count]));
  const rows = nodes.map((node) => ({
    ...node,
    state: stateOf(node),
    tcp: node.advertised.tcp,
    risk: riskOf(node),
  }));
  output.details(
    { name, health, etcd: etcd.problem ?? 'answers', partitionCount, ...counts },
    { name: 'Cluster', health: 'Health', etcd: 'etcd', partitionCount: 'Partitions', ...CONDITION_WORDS },
    ['nodes', rows, NODE],
  );
  for (const { problem } of nodes) if (problem) output.line(problem);
  const worst = (['leaderless', 'refusing', 'lagging'] as const).find((each) => partitions[each].count > 0);
  if (worst === undefined) return;
  const { first, count } = partitions[worst];
  output.line('');
  listPartitions(session, first, status);
  if (count > first.length)
    output.line(`"galgo cluster partitions --condition ${worst}" lists all ${count}.`);
}

async function showPartitions(
  session: Session<PartitionsQuery>,
  stream?: string,
  topic?: string,
): Promise<void> {
  const { node, condition } = session.options;
  const status = await readStatus(session);
  const connection = await session.connect();
  const rows: PartitionStatus[] = [];
  for (let total = 1; rows.length < total; ) {
    const query = { stream, topic, node, condition, skip: rows.length, limit: PAGE_ROWS };
    const page = await connection.inspect<PartitionsPage>('cluster.partitions', query);
    rows.push(...page.partitions);
    total = page.partitions.length > 0 ? page.total : 0;
  }
  if (session.output.isJson) session.output.json(rows);
  else listPartitions(session, rows, status);
}

async function manage<Result>(session: Session, operation: string, input: object): Promise<Result> {
  await readStatus(session);
  return (await session.connect()).manage<Result>(`cluster.${operation}`, input);
}

async function drain(session: Session<{ undo?: boolean; wait?: boolean }>, node: string): Promise<void> {
  const { undo, wait } = session.options;
  const { stuckCount } = await manage<Draining>(session, 'drain', { node, undo });
  if (stuckCount > 0) {
    warn(
      `No other node can take its copies of ${counted(stuckCount, 'partition')}. The drain ends only once you add a node, or lower their topics' --replication-factor.`,
    );
  }
  if (undo) return session.output.done(`Node ${node} takes copies again.`);
  if (!wait)
    return session.output.done(
      `Node ${node} is draining. It is empty when "galgo cluster status" shows no copies.`,
    );
  await statusOnce(session, ({ nodes }) => !nodes.find(({ name }) => name === node)?.copyCount);
  session.output.done(`Node ${node} is empty. Stop it, and then remove it.`);
}

async function remove(session: Session<{ force?: boolean }>, node: string): Promise<void> {
  const { force } = session.options;
  const loss = force ? ', and lose the messages that only it has' : '';
  await session.confirm(`Remove node ${node} for good${loss}?`);
  await manage(session, 'remove', { node, force });
  session.output.done(`Removed node ${node}.`);
}

async function rebalance(session: Session): Promise<void> {
  const result = await manage<Rebalancing>(session, 'rebalance', {});
  session.output.done(`Began ${counted(result.movedCount, 'move')}.`, result);
}

export function define(parent: Command): void {
  subcommand(parent, 'status s', 'show the nodes, lagging copies, and what one more failure would cost')
    .option('--check', 'exit with status 1 unless the cluster is healthy')
    .option('--wait', 'wait until it is healthy, as between the restarts of two nodes')
    .action(action(showStatus));

  subcommand(parent, 'partitions p', "list partitions' leaders and copies")
    .argument('[stream]', "only this stream's, by name")
    .argument('[topic]', "only this topic's, by name")
    .option('--node <name>', 'only those with a copy there')
    .addOption(new Option('--condition <name>', 'only those in it').choices(PARTITION_CONDITIONS))
    .addOption(listModeOption())
    .action(action(showPartitions));

  subcommand(parent, 'drain', "move a node's copies to the others")
    .argument('<node>', "the node's name")
    .option('--wait', 'wait until it is empty')
    .option('--undo', 'let it hold copies again')
    .action(action(drain));

  subcommand(parent, 'remove', 'forget a node that is down, and copy what it held to the others')
    .argument('<node>', "the node's name")
    .option('--force', 'also if it has the only copy in sync of a partition')
    .action(action(remove));

  subcommand(parent, 'rebalance', 'spread leaders, groups, connectors and applications evenly').action(
    action(rebalance),
  );

  subcommand(parent, 'metadata m', "show the nodes as Iggy's clients are told of them")
    .addOption(listModeOption())
    .action(
      action(async ({ call, output }) => {
        const cluster = await call('getCluster', {});
        output.details(cluster, { name: 'Cluster' }, ['nodes', cluster.nodes, METADATA]);
      }),
    );
}
