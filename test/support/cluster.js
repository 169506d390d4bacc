import { randomUUID } from 'node:crypto';
import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { TEST_ACCEPTORS } from './acceptors.js';
import { freePort, Restartable, startEtcd } from './etcd.js';
import { Network } from './network.js';

export { eventually, hasEtcd } from './etcd.js';

const GALGO_BIN = fileURLToPath(new URL('../../bin/galgo.cjs', import.meta.url));

/**
 * `galgo serve` as a node. Its `ports` (tcp, http, kafka, cluster) and `path` stay the same across restarts. `env`
 * may be changed between them, and `logs` gathers the lines of every run.
 */
class Node extends Restartable {
  host = '127.0.0.1';
  logs = [];

  get port() {
    return this.ports.tcp;
  }

  get address() {
    return `${this.host}:${this.port}`;
  }

  get url() {
    return `galgo://iggy:iggy@${this.address}`;
  }

  get httpUrl() {
    return `http://${this.host}:${this.ports.http}`;
  }

  /** Resolves once it is ready, and rejects with what it printed if it ends first. `env` is for this run only. */
  start(env = {}) {
    const child = this.spawn(process.execPath, [this.bin, 'serve'], {
      cwd: this.cwd,
      stdio: ['ignore', 'pipe', 'pipe'],
      env: { ...this.env, ...env },
    });
    const firstLine = this.logs.length;
    this.stderr = '';
    child.stderr.on('data', (text) => {
      this.stderr += text;
    });
    return new Promise((resolve, reject) => {
      createInterface({ input: child.stdout }).on('line', (line) => {
        if (process.env.GALGO_TEST_LOGS) console.log(this.name, line);
        this.logs.push(line.endsWith('}') ? JSON.parse(line) : { msg: line });
        if (this.logs.at(-1).msg === 'Galgo is ready') resolve(this);
      });
      this.exited.then((code) => {
        const lines = this.logs.slice(firstLine).map(({ msg }) => msg);
        reject(new Error(`Node ${this.name} ended (${code}): ${this.stderr}${lines.join('\n')}`));
      });
    });
  }
}

/**
 * Real nodes, named n1, n2…, on a real etcd: its own, or a given one that it leaves running. Call `close` when done.
 * `env` holds more `GALGO_` settings, or is a function that gives them for a node. Only TCP and HTTP are on, and
 * silence is borne for long, unless it says otherwise. GALGO_TEST_LOGS=1 prints the nodes' logs. If it `canBeCut`,
 * the nodes reach each other and etcd through `cluster.network`, as in `network.isolate(node, [other, cluster.etcd])`.
 */
export async function startCluster({
  size = 3,
  env = {},
  etcd: given,
  bin = GALGO_BIN,
  canBeCut = false,
} = {}) {
  const etcd = given ?? (await startEtcd());
  const directory = realpathSync(mkdtempSync(join(tmpdir(), 'galgo-cluster-')));
  const name = `test-${randomUUID().slice(0, 8)}`;
  const nodes = [];
  const network = new Network();
  const relayed = async (node) => {
    const etcdPorts = await Promise.all(etcd.members.map(({ port }) => network.relay(node, etcd, port)));
    return {
      GALGO_CLUSTER_ADVERTISED_ADDRESS: `127.0.0.1:${await network.relay(nodes, node, node.ports.cluster)}`,
      GALGO_CLUSTER_ETCD: etcdPorts.map((port) => `http://127.0.0.1:${port}`).join(),
    };
  };
  let madeCount = 0;
  const cluster = {
    name,
    directory,
    etcd,
    nodes,
    network,
    /** With every node's address. */
    get url() {
      return `galgo://iggy:iggy@${nodes.map(({ address }) => address)}`;
    },
    /** One more node, which is not yet started. */
    async addNode(more = {}) {
      const node = Object.assign(new Node(), { name: `n${++madeCount}`, bin, cwd: directory, ports: {} });
      for (const use of ['tcp', 'http', 'kafka', 'cluster']) node.ports[use] = await freePort();
      node.path = join(directory, node.name);
      node.env = {
        PATH: process.env.PATH,
        AWS_EC2_METADATA_DISABLED: 'true',
        GALGO_SYSTEM_PATH: node.path,
        GALGO_TCP_ADDRESS: node.address,
        GALGO_HTTP_ADDRESS: `${node.host}:${node.ports.http}`,
        GALGO_WEBSOCKET_ENABLED: 'false',
        GALGO_QUIC_ENABLED: 'false',
        GALGO_ACCEPTORS_COUNT: String(TEST_ACCEPTORS),
        GALGO_SHARDS_COUNT: '1',
        GALGO_ROOT_USERNAME: 'iggy',
        GALGO_ROOT_PASSWORD: 'iggy',
        GALGO_CLUSTER_ETCD: etcd.urls.join(),
        GALGO_CLUSTER_NAME: name,
        GALGO_CLUSTER_NODE_NAME: node.name,
        GALGO_CLUSTER_ADDRESS: `${node.host}:${node.ports.cluster}`,
        GALGO_CLUSTER_SECRET: 'the secret of a test cluster',
        GALGO_CLUSTER_FAILURE_TIMEOUT: '15s',
        GALGO_CLUSTER_LAG_TIMEOUT: '20s',
        GALGO_CLUSTER_LEASE: '15s',
        ...(canBeCut && (await relayed(node))),
        ...(typeof env === 'function' ? await env(node) : env),
        ...more,
      };
      nodes.push(node);
      return node;
    },
    async close({ keepsFiles = false } = {}) {
      await Promise.all(nodes.map((node) => node.kill()));
      network.close();
      if (given === undefined) await etcd.close();
      if (!keepsFiles) rmSync(directory, { recursive: true, force: true });
    },
  };
  try {
    for (let count = 0; count < size; count++) await cluster.addNode();
    await Promise.all(nodes.map((node) => node.start()));
  } catch (error) {
    await cluster.close();
    throw error;
  }
  return cluster;
}
