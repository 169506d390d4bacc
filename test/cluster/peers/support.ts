/** Nodes in this process, with real sockets and shards. The test says who leads, and nothing is replicated. */
import { onTestFinished } from 'vitest';
import { Peers } from '../../../dist/cluster/peers/peers.js';
import { loadConfig } from '../../../dist/config/load.js';
import { createRequestMemory, RequestMemory } from '../../../dist/net/request-memory.js';
import { divideBudget } from '../../../dist/server/budget.js';
import { ShardPool } from '../../../dist/shards/link/pool.js';
import { scratchDirectory } from '../../support/scratch.js';

export const SECRET = 'the secret of a test cluster';
const BUDGET = { forwardedBytes: 256 << 10, polledBytes: 256 << 10, callBytes: 1 << 20 };

/** Keeps what comes by the socket for replication. */
class Streams {
  sockets = new Map();
  chunks = [];

  connect(node, _, socket) {
    this.sockets.set(node, socket);
    if (this.opening) socket.write([this.opening]);
    return { receive: (bytes) => this.chunks.push(Buffer.from(bytes)), target() {}, filled() {}, close() {} };
  }
}

export async function startPeer(id, { shardCount = 0, keyIds = [], clusterId = 'one', ...cluster } = {}) {
  const path = scratchDirectory();
  const env = { GALGO_SYSTEM_PATH: path, GALGO_SYSTEM_MEMORY_BUDGET: '64 MiB', GALGO_SHARDS_COUNT: '2' };
  const budget = divideBudget(loadConfig({ env, cwd: path }).config);
  const setup = createRequestMemory(budget.arenaBytes, shardCount, 1, BUDGET.forwardedBytes);
  const lines = [];
  const log = (...values) => lines.push(values.at(-1));
  const pool = new ShardPool({
    count: shardCount,
    limits: budget.shard,
    arena: setup.memory,
    report() {},
    onDeath(error) {
      throw error;
    },
  });
  const streams = new Streams();
  const address = { host: '127.0.0.1', port: 0 };
  const peers = await Peers.listen({
    config: {
      cluster: { name: 'test', address, secret: () => SECRET, failureTimeoutMs: 30_000, ...cluster },
    },
    keyIds,
    pool,
    memory: setup,
    budget: BUDGET,
    replication: streams,
    logger: { debug() {}, info: log, warn: log },
  });
  const up = new Set();
  peers.calls.onLink((node, isUp) => (isUp ? up.add(node) : up.delete(node)));
  peers.start({ clusterId, id, incarnation: 1 });
  onTestFinished(async () => {
    await peers.close();
    await pool.stop();
  });
  return {
    id,
    incarnation: 1,
    address: peers.address,
    peers,
    pool,
    up,
    lines,
    streams,
    memory: new RequestMemory(setup, 0),
  };
}

export function introduce(...nodes) {
  for (const { peers } of nodes) peers.setNodes(nodes);
}
