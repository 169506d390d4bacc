import { Worker, workerData } from 'node:worker_threads';
import { nowMicroseconds } from '../../base/clock.js';
import { nodeDisk } from '../../log/node-disk.js';
import { nodeScheduler } from '../../ring/scheduler.js';
import type { ShardSetup } from '../setup.js';
import { Shard } from './shard.js';

// Waiting on an atomic does not keep a thread alive.
setInterval(() => {}, 2 ** 30);
new Shard(workerData as ShardSetup, {
  disk: nodeDisk,
  scheduler: nodeScheduler,
  now: nowMicroseconds,
  random: Math.random,
  async loadCompactor(keys) {
    const { ThreadCompactor } = await import('../../log/compaction/thread-compactor.js');
    return new ThreadCompactor(keys);
  },
  // With no listener for `error`, a failure of the thread is thrown on this one.
  startCompressor: (setup) =>
    new Worker(new URL('./compression/compressor-thread.js', import.meta.url), {
      name: 'compressor',
      workerData: setup,
      resourceLimits: { maxYoungGenerationSizeMb: 2 },
    }),
}).start();
