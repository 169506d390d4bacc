import { performance } from 'node:perf_hooks';
import { workerData } from 'piscina';
import { nowMicroseconds } from '../../base/clock.js';
import { lowerThreadPriority } from '../../base/thread-priority.js';
import { LogError } from '../errors.js';
import { Keyring } from '../keyring.js';
import { LogStore } from '../log-store.js';
import { nodeDisk } from '../node-disk.js';
import { givenUp } from './compactor.js';
import { taskSteps } from './tasks.js';
import type { ThreadAnswer, ThreadCall } from './thread-compactor.js';

/** Not the lowest priority, at which a busy broker would fill its disk before a pass ends. */
const NICER_BY = 10;
const WORK_MS = 2;
/** Priority does nothing for the disk, so it also rests for this share of the time that it has worked. */
const REST_SHARE = 0.5;
const MAX_REST_MS = 10;

lowerThreadPriority(NICER_BY);

const store = new LogStore({
  disk: nodeDisk,
  keyring: new Keyring(workerData),
  report() {},
  now: nowMicroseconds,
  maxOpenFiles: 8,
  indexCacheBytes: 0,
  maxStoredOffsets: 0,
});

export default function run({ task, abort }: ThreadCall): ThreadAnswer {
  const steps = taskSteps(store, task);
  try {
    for (let restedAtMs = performance.now(); ; ) {
      const step = Atomics.load(abort, 0) === 0 ? steps.next() : steps.throw(givenUp());
      if (step.done) return { result: step.value };
      const workedMs = performance.now() - restedAtMs;
      if (workedMs < WORK_MS) continue;
      Atomics.wait(abort, 0, 0, Math.min(MAX_REST_MS, workedMs * REST_SHARE));
      restedAtMs = performance.now();
    }
  } catch (error) {
    if (error instanceof LogError) return { code: error.code, message: error.message };
    throw error;
  }
}
