import { Worker, workerData } from 'node:worker_threads';
import { nowMicroseconds } from '../../base/clock.js';
import { nodeDisk } from '../../log/node-disk.js';
import { nodeScheduler } from '../../ring/scheduler.js';
import type { ShardSetup, ShardSystem } from '../setup.js';
import { Shard } from './shard.js';

// Waiting on an atomic does not keep a thread alive.
setInterval(() => {}, 2 ** 30);
const setup = workerData as ShardSetup;
const replication = setup.limits.replication && (await import('./replication/shard-replication.js'));
const system: ShardSystem = {
  disk: nodeDisk,
  scheduler: nodeScheduler,
  now: nowMicroseconds,
  random: Math.random,
  async loadCompactor(keys) {
    const { ThreadCompactor } = await import('../../log/compaction/thread-compactor.js');
    return new ThreadCompactor(keys);
  },
  // With no listener for `error`, a failure of the thread is thrown on this one.
  startCompressor: (workerData) =>
    new Worker(new URL('./compression/compressor-thread.js', import.meta.url), {
      name: 'compressor',
      workerData,
      resourceLimits: { maxYoungGenerationSizeMb: 2 },
    }),
};
new Shard(setup, system, replication?.ShardReplication).start();
