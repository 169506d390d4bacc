// On Node 20 the global of this name is a getter that loads the module anew each time.
import { performance } from 'node:perf_hooks';
import { Doorbell } from './doorbell.js';

/** Means something only to the scheduler that made it. */
export type Timer = object;

/** One thread's time and event loop. They are passed in, so that a simulation can choose every interleaving. */
export interface Scheduler {
  /** Never goes back. */
  nowMs(): number;
  /** Added to `nowMs`, it gives a time that other threads can compare with theirs. */
  readonly originMs: number;
  setImmediate(run: () => void): void;
  setTimeout(run: () => void, delayMs: number): Timer;
  clearTimeout(timer: Timer | undefined): void;
  /** The bell at which this thread waits. */
  ownDoorbell(buffer: SharedArrayBuffer): Doorbell;
}

export const nodeScheduler: Scheduler = {
  nowMs: () => performance.now(),
  originMs: Number(process.hrtime.bigint()) / 1e6 - performance.now(),
  setImmediate: (run) => setImmediate(run),
  setTimeout: (run, delayMs) => setTimeout(run, delayMs),
  clearTimeout: (timer) => clearTimeout(timer as NodeJS.Timeout | undefined),
  ownDoorbell: (buffer) => new Doorbell(buffer),
};
