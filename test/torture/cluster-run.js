import assert from 'node:assert';
import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Connection } from '../../dist/client/index.js';
import { Random } from '../simulation/random.js';
import { TEST_ACCEPTORS } from '../support/acceptors.js';
import { eventually, startCluster } from '../support/cluster.js';
import { damageIn, differingSegments, refuse } from './audit.js';
import { asVariables } from './broker-process.js';
import { FAULTS, pickFault } from './cluster-faults.js';
import { KafkaClients, kafkaSettings } from './kafka-clients.js';
import { Survivors } from './survivors.js';
import { Tables } from './tables.js';

const SETTINGS = {
  GROUPS_REBALANCE_TIMEOUT: '500ms',
  STORAGE_SEGMENT_SIZE: '256 KiB',
  SYSTEM_WARM_UP: 'false',
  HTTP_ENABLED: 'false',
};
/** After a wipe the other two copies must stay as they are, and a clean stop needs nodes to hand over to. */
const LONE_FAULTS = ['wipe', 'clean restart'];
/** Each copy is compacted at its own pace. */
const COMPACTED_STREAM = 'tables';

/** Asks a node over a connection of its own, which no fault has met. */
async function ask(node, token, question) {
  const connection = await Connection.open({ port: node.port, token, timeoutMs: 5000 });
  return question(connection).finally(() => connection.close());
}

/** Every node says that all three are up, and every copy in sync. */
async function whole({ nodes }, token) {
  const check = async (node) => {
    const status = await ask(node, token, (connection) => connection.inspect('cluster.status'));
    assert.deepEqual(
      status.nodes.map(({ state }) => state),
      ['up', 'up', 'up'],
      `${node.name} sees a node down`,
    );
    for (const condition of ['leaderless', 'lagging']) {
      const { count, first } = status.partitions[condition];
      assert(count === 0, `${node.name} has ${count} ${condition}, such as ${JSON.stringify(first[0])}`);
    }
  };
  await eventually(() => Promise.all(nodes.map(check)), 'the cluster to be whole');
}

/**
 * Puts three nodes through `faults` faults under load, one or two at a time. A node that is silent for
 * `timeoutMs` is taken for dead. Returns the counts, or throws what went
 * wrong, with the `directory` in which the nodes' files are kept.
 */
export async function tortureCluster({
  faults,
  seed,
  acceptors = TEST_ACCEPTORS,
  bin,
  timeoutMs = 600,
  kafka: hasKafka = false,
  kinds = Object.keys(FAULTS),
  longShare = 0.1,
  onFault = () => {},
  onSlow = () => {},
}) {
  const random = new Random(seed);
  const survivors = new Survivors(undefined, new Random(seed + 1));
  const tables = new Tables(new Random(seed + 2), 10);
  const kafka = hasKafka ? new KafkaClients(new Random(seed + 3)) : undefined;
  const leaseMs = Math.max(2000, 2.5 * timeoutMs);
  const timing = {
    CLUSTER_FAILURE_TIMEOUT: `${timeoutMs}ms`,
    CLUSTER_LAG_TIMEOUT: `${2 * timeoutMs}ms`,
    CLUSTER_LEASE: `${Math.ceil(leaseMs / 1000)}s`,
  };
  const env = ({ ports }) =>
    asVariables({
      ...SETTINGS,
      ...timing,
      ACCEPTORS_COUNT: acceptors,
      ...(hasKafka && kafkaSettings(ports.kafka)),
    });
  const cluster = await startCluster({ env, bin, canBeCut: true });
  const { nodes } = cluster;
  const byKind = {};
  let count = 0;
  let hasPassed = false;

  const timed = async (what, work) => {
    const startMs = performance.now();
    await work;
    const tookMs = performance.now() - startMs;
    if (tookMs > 2 * leaseMs) onSlow(what, tookMs);
  };
  const strike = async (kind, node) => {
    const others = nodes.filter((other) => other !== node);
    if (random.chance(0.5)) others.reverse();
    byKind[kind] = (byKind[kind] ?? 0) + 1;
    onFault(++count, kind, node.name);
    node.env.GALGO_SHARDS_COUNT = `${1 + random.below(2)}`;
    const mend = await FAULTS[kind][1]({ node, others, cluster });
    // A stopped process is missed at once. Silence must mostly outlast the time-out, and in `longShare` of cases the lease.
    const silentMs = random.chance(longShare) ? leaseMs + 700 : random.below(2.5 * timeoutMs);
    await sleep(node.isRunning ? silentMs : random.below(200));
    return mend;
  };
  const episode = async (token) => {
    const kind = pickFault(random, kinds);
    const node = random.pick(nodes);
    const companions = LONE_FAULTS.includes(kind) ? [] : kinds.filter((each) => !LONE_FAULTS.includes(each));
    if (companions.length === 0 || random.chance(0.2))
      await timed('all copies in sync', whole(cluster, token));
    const mends = [await strike(kind, node)];
    if (companions.length > 0 && count < faults && random.chance(0.4))
      mends.push(
        await strike(pickFault(random, companions), random.pick(nodes.filter((other) => other !== node))),
      );
    cluster.network.heal();
    await timed('the nodes to start', Promise.all(mends.map((mend) => mend?.())));
    if (kind === 'wipe') await timed('the refill', whole(cluster, token));
    for (const { name, isRunning, stderr } of nodes)
      assert(isRunning, `${name} has ended by itself. ${stderr}`);
    await timed('every partition to take a send', survivors.everyPartitionMoves()).finally(() =>
      refuse(survivors.faults),
    );
    if (random.chance(0.2))
      await Promise.all([
        timed('a new table', tables.progress()),
        timed("Kafka's clients", kafka?.progress()),
      ]);
  };

  try {
    const admin = await Connection.open(cluster.url);
    const token = await admin.createToken('rig').finally(() => admin.close());
    await whole(cluster, token);
    const addresses = nodes.map(({ address }) => address);
    await tables.start({ addresses });
    await kafka?.start(
      { addresses },
      nodes.map(({ ports }) => ports.kafka),
    );
    await survivors.start({ addresses });
    await Promise.all([survivors.progress(), kafka?.progress()]);
    while (count < faults) await episode(token);

    await whole(cluster, token);
    const found = [
      ...(await survivors.finish()),
      ...(await tables.finish()),
      ...((await kafka?.finish()) ?? []),
    ];
    await Promise.all([survivors.stop(), tables.stop(), kafka?.stop()]);
    await whole(cluster, token);
    const streams = await ask(nodes[0], token, (connection) => connection.getStreams());
    await Promise.all(nodes.map((node) => node.stop()));
    const paths = nodes.map(({ path }) => path);
    for (const { id, name } of streams)
      if (name !== COMPACTED_STREAM) found.push(...differingSegments(paths, `streams/${id}`));
    for (const { name, path, logs } of nodes) {
      const errors = logs.filter(({ level }) => level >= 50 || level === 'error' || level === 'fatal');
      found.push(
        ...[...(await damageIn(path)), ...errors.map(({ msg }) => msg)].map((fault) => `${name}: ${fault}`),
      );
    }
    refuse(found);
    hasPassed = true;
    return { faults: count, byKind, ...survivors.counts, ...tables.counts, ...kafka?.counts };
  } catch (error) {
    for (const { path, logs } of nodes)
      writeFileSync(`${path}.log`, logs.map((line) => `${JSON.stringify(line)}\n`).join(''));
    throw Object.assign(error, { directory: cluster.directory });
  } finally {
    await Promise.all([
      survivors.stop(),
      tables.stop(),
      kafka?.stop(),
      cluster.close({ keepsFiles: !hasPassed }),
    ]);
  }
}
