/** Starts each broker as one node or several on this machine. They fill in `place` for the drivers. */
import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Connection } from '../../dist/client/index.js';
import { freePort, startEtcd } from '../../test/support/etcd.js';
import { kafkaLaunches, listsBrokers } from './kafka.js';
import { HOST, runTool, startServers, until } from './processes.js';

const ROOT = { username: 'iggy', password: 'iggy' };

/** The first has the place's own port. */
async function nodesOf(place, count) {
  const nodes = [];
  for (let index = 0; index < count; index++) {
    const directory = join(place.directory, `node-${index}`);
    mkdirSync(directory);
    const port = index === 0 ? place.port : await freePort();
    nodes.push({ directory, port, peerPort: await freePort(), kafkaPort: await freePort() });
  }
  return nodes;
}

/** `startSeconds` runs until `isReady`. */
async function startUntil(launches, nodes, isReady) {
  const startMs = performance.now();
  const server = await startServers(launches, nodes);
  try {
    // Asking a cluster costs it a login or a process, and its start is not compared.
    await until(isReady, nodes.length > 1 ? 500 : 10);
  } catch (error) {
    await server.stop();
    throw new Error(`${error.message} ${server.logTail()}`);
  }
  return { ...server, startSeconds: (performance.now() - startMs) / 1000 };
}

async function clusterStatus(port) {
  const admin = await Connection.open({ host: HOST, port, ...ROOT });
  return admin.inspect('cluster.status').finally(() => admin.close());
}

/** `launch` gives a lone broker's. */
export async function startGalgo(launch, place, { nodeCount = 1, copies = nodeCount, speaksKafka = false }) {
  const nodes = await nodesOf(place, nodeCount);
  const etcd = nodeCount > 1 ? await startEtcd() : undefined;
  const secret = randomBytes(16).toString('hex');
  const launches = nodes.map((node, index) => {
    const alone = launch(node);
    const cluster = etcd && {
      GALGO_CLUSTER_ETCD: etcd.urls.join(),
      GALGO_CLUSTER_NODE_NAME: `node-${index}`,
      GALGO_CLUSTER_ADDRESS: `${HOST}:${node.peerPort}`,
      GALGO_CLUSTER_SECRET: secret,
    };
    const kafka = speaksKafka && {
      GALGO_KAFKA_ENABLED: 'true',
      GALGO_KAFKA_ADDRESS: `${HOST}:${node.kafkaPort}`,
      GALGO_KAFKA_ANONYMOUS_USER: ROOT.username,
    };
    return { ...alone, env: { ...alone.env, ...cluster, ...kafka } };
  });
  Object.assign(place, { kafkaPort: nodes[0].kafkaPort, copies });
  const hasAllNodes = () =>
    clusterStatus(place.port).then(
      (status) => status.nodes.filter(({ state }) => state === 'up').length === nodeCount,
      () => false,
    );
  const isReady = speaksKafka ? () => listsBrokers(place.kafkaPort, nodeCount) : hasAllNodes;
  const server = await startUntil(launches, nodes, isReady).catch(async (error) => {
    await etcd?.close();
    throw error;
  });
  return { ...server, stop: () => Promise.all([server.stop(), etcd?.close()]) };
}

export async function startKafka(jars, place, nodeCount) {
  const nodes = await nodesOf(place, nodeCount);
  Object.assign(place, { kafkaPort: place.port, copies: nodeCount });
  return startUntil(await kafkaLaunches(jars, nodes), nodes, () => listsBrokers(place.port, nodeCount));
}

/** `tool` is the `nats` command. */
export async function startNatsCluster(path, tool, place, nodeCount) {
  const nodes = await nodesOf(place, nodeCount);
  const routes = JSON.stringify(nodes.map(({ peerPort }) => `nats://${HOST}:${peerPort}`));
  const launches = nodes.map(({ directory, port, peerPort }, index) => {
    const config = join(directory, 'nats.conf');
    const settings = [
      `server_name: node-${index}`,
      `listen: "${HOST}:${port}"`,
      // A newer `nats` command names options that the server may not know.
      `jetstream { store_dir: ${JSON.stringify(directory)}, max_file_store: 1TB, strict: false }`,
      `cluster { name: bench, listen: "${HOST}:${peerPort}", routes: ${routes} }`,
    ];
    writeFileSync(config, settings.join('\n'));
    return { command: path, args: ['--config', config] };
  });
  place.copies = nodeCount;
  const server = ['--no-context', '--server', `nats://${HOST}:${place.port}`, '--timeout', '1s'];
  const probe = ['stream', 'add', 'probe', '--subjects', 'probe', '--replicas', nodeCount, '--defaults'];
  return startUntil(launches, nodes, () =>
    runTool(tool, [...server, ...probe]).then(
      () => true,
      () => false,
    ),
  );
}
