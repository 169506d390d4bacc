import { Worker } from 'node:worker_threads';
import { createSharedMemory } from '../../base/shared-memory.js';
import { nodeScheduler, type Scheduler } from '../../ring/scheduler.js';
import { LOAN_SLOT_COUNT } from '../../ring/socket-loans.js';
import type { ShardSetup } from '../setup.js';

export const RING_WORDS = 1 << 16;

export interface ShardThread {
  terminate(): Promise<unknown>;
}

/** What the pool needs of the system to run shards. */
export interface Threads {
  /** That of the pool's thread. */
  readonly scheduler: Scheduler;
  readonly ringWords: number;
  readonly maxPartitions: number;
  readonly maxLentSockets: number;
  createMemory(bytes: number): WebAssembly.Memory;
  /** `ended` hears of the thread's end, whatever caused it. */
  start(setup: ShardSetup, ended: (cause: Error) => void): ShardThread;
}

export const workerThreads: Threads = {
  scheduler: nodeScheduler,
  ringWords: RING_WORDS,
  // Untouched rows of stats cost no memory. The catalog allows far fewer partitions.
  maxPartitions: 1 << 21,
  maxLentSockets: LOAN_SLOT_COUNT,
  createMemory: createSharedMemory,
  start: (setup, ended) =>
    new Worker(new URL('../worker/shard-thread.js', import.meta.url), {
      name: `shard-${setup.index}`,
      workerData: setup,
      // Flags meant for the program that embeds the broker, such as `--input-type`, would stop a worker.
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 6 },
    })
      .on('error', ended)
      .on('exit', (code) => ended(new Error(`its thread exited with code ${code}`))),
};
