import { constants, getPriority, setPriority } from 'node:os';
import { workerData } from 'node:worker_threads';
import { nodeScheduler } from '../../../ring/scheduler.js';
import type { CompressorSetup } from '../../setup.js';
import { serveCompression } from './job-loop.js';

/** Where cores are short, it then gets about a third of the time of a thread that serves requests. */
const NICENESS = 5;

// Only on Linux is a priority the thread's own, and not the process's.
if (process.platform === 'linux') {
  try {
    setPriority(Math.min(getPriority() + NICENESS, constants.priority.PRIORITY_LOW));
  } catch {
    // A sandbox may forbid it, and the work is the same.
  }
}
serveCompression(workerData as CompressorSetup, nodeScheduler);
