import { workerData } from 'node:worker_threads';
import { lowerThreadPriority } from '../../../base/thread-priority.js';
import { nodeScheduler } from '../../../ring/scheduler.js';
import type { CompressorSetup } from '../../setup.js';
import { serveCompression } from './job-loop.js';

/** Where cores are short, it then gets about a third of the time of a thread that serves requests. */
const NICENESS = 5;

lowerThreadPriority(NICENESS);
serveCompression(workerData as CompressorSetup, nodeScheduler);
