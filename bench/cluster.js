/** How soon a cluster's sends resume after each kind of failure, and what it costs while idle. */
import { setTimeout as sleep } from 'node:timers/promises';
import { program } from 'commander';
import { connect } from '../dist/client/index.js';
import { healthOf } from '../dist/protocol/cluster-words.js';
import { eventually, startCluster } from '../test/support/cluster.js';
import { count, namesIn } from './peers/options.js';
import { cpuSeconds, interrupted } from './peers/processes.js';
import { markdownTable, ranged, spread } from './peers/summary.js';

const PAYLOAD = Buffer.alloc(100, 'x');
const PARTITIONS_A_TOPIC = 1000;
const HEAL_WITHIN_MS = 300_000;
const IDLE_SECONDS = 10;

/** Each begins a fault, and returns what ends it. */
const FAULTS = {
  none: () => () => {},
  kill(node) {
    void node.kill();
    return () => node.exited.then(() => node.start());
  },
  freeze(node) {
    node.freeze();
    return () => node.thaw();
  },
  /** Clients still reach it, and so get no sign from their sockets. */
  cut(node, { network, nodes, etcd }) {
    network.isolate(node, [...nodes.filter((other) => other !== node), etcd]);
    return () => network.heal();
  },
};
const CHECKS = { ...FAULTS, idle: true, rolling: true, 'no-etcd': true };

const options = program
  .description('Times failovers of three nodes on this machine, with the default settings.')
  .option('--partitions <count>', 'each with three copies and at least one message', count, 12)
  .option('--laps <count>', 'of each fault; the nodes take turns', count, 3)
  .option('--checks <names>', `of ${Object.keys(CHECKS)}`, namesIn(CHECKS), Object.keys(CHECKS))
  .parse()
  .opts();

const DEFAULT_TIMES = Object.fromEntries(
  ['FAILURE_TIMEOUT', 'LAG_TIMEOUT', 'LEASE'].map((name) => [`GALGO_CLUSTER_${name}`, undefined]),
);
const cluster = await startCluster({ canBeCut: options.checks.includes('cut'), env: DEFAULT_TIMES });
const client = await connect({ url: cluster.url, timeoutMs: 120_000 });
const lanes = [];
const rows = [];

function note(name, values) {
  rows.push([name, ranged(spread(values))]);
  console.error(rows.at(-1).join(': '));
}

/** Seconds until every partition has acknowledged one more message. */
async function sendToAll() {
  interrupted.throwIfAborted();
  const startMs = performance.now();
  await Promise.all(lanes.map(({ producer, partitionId }) => producer.send(PAYLOAD, { partitionId })));
  return (performance.now() - startMs) / 1000;
}

/** Until every copy is in sync, and each node leads its share again. */
async function healed() {
  const isWhole = async () => {
    await sleep(500);
    const status = await client.inspect('cluster.status');
    const share = Math.floor(options.partitions / 4);
    return healthOf(status) === 'healthy' && status.nodes.every(({ leaderCount }) => leaderCount >= share);
  };
  await eventually(isWhole, 'the cluster to heal', HEAL_WITHIN_MS);
  await sendToAll();
}

/** Sends without a pause while `work` goes on. A send that fails ends the run. */
async function roundsDuring(work) {
  const seconds = [];
  let isOver = false;
  const working = work().finally(() => {
    isOver = true;
  });
  while (!isOver) seconds.push(await sendToAll());
  await working;
  return seconds;
}

async function timeFault(name) {
  const seconds = [];
  for (let lap = 0; lap < options.laps; lap++) {
    const end = FAULTS[name](cluster.nodes[lap % cluster.nodes.length], cluster);
    seconds.push(await sendToAll());
    await end();
    await healed();
  }
  note(`${name}: seconds until every partition has taken a send`, seconds);
}

async function measureIdle() {
  // The last writes are synced first.
  await sleep(IDLE_SECONDS * 1000);
  const read = () => cluster.nodes.map(({ child }) => cpuSeconds(child.pid));
  const before = read();
  await sleep(IDLE_SECONDS * 1000);
  note(
    "idle: a node's % of a core",
    read().map((seconds, at) => (100 * (seconds - before[at])) / IDLE_SECONDS),
  );
}

async function restartInTurn() {
  for (const node of cluster.nodes) {
    await node.stop();
    await node.start();
    await healed();
  }
}

async function doWithoutEtcd() {
  await cluster.etcd.kill();
  await sleep(15_000);
  await cluster.etcd.start();
  await sleep(10_000);
}

try {
  for (let left = options.partitions; left > 0; left -= PARTITIONS_A_TOPIC) {
    const partitionCount = Math.min(left, PARTITIONS_A_TOPIC);
    const producer = await client.producer({
      stream: 'bench',
      topic: `t${left}`,
      create: { partitionCount },
    });
    for (let partitionId = 0; partitionId < partitionCount; partitionId++)
      lanes.push({ producer, partitionId });
    await sendToAll();
  }
  await healed();
  for (const name of options.checks) {
    if (name in FAULTS) await timeFault(name);
    else if (name === 'idle') await measureIdle();
    else {
      const seconds = await roundsDuring(name === 'rolling' ? restartInTurn : doWithoutEtcd);
      note(`${name}: seconds for a round of sends, of ${seconds.length} with none failed`, seconds);
    }
  }
  console.log(markdownTable([`${options.partitions} partitions`, 'Median (lowest–highest)'], rows));
} finally {
  await client.close({ timeoutMs: 1000 }).catch(() => {});
  await cluster.close();
}
