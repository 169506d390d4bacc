import { performance } from 'node:perf_hooks';
import { Count, type Meter } from '../../base/meter.js';

/**
 * A shard is busy unless it sleeps, spins or waits in its event loop. The times given here are those that the
 * loop reads for its own ends.
 */
export class BusyClock {
  readonly #meter: Meter;
  #countedUpToMs = performance.now();
  #isResting = false;
  #loopIdleMs = performance.nodeTiming.idleTime;

  constructor(meter: Meter) {
    this.#meter = meter;
  }

  /** What ran in the event loop meanwhile, such as checking a read from disk, was work too. */
  backFromEventLoop(): void {
    const { idleTime } = performance.nodeTiming;
    this.#countedUpToMs += idleTime - this.#loopIdleMs;
    this.#loopIdleMs = idleTime;
  }

  mark(nowMs: number, restsNext: boolean): void {
    if (!this.#isResting && nowMs > this.#countedUpToMs)
      this.#meter.add(Count.busyMs, nowMs - this.#countedUpToMs);
    this.#countedUpToMs = nowMs;
    this.#isResting = restsNext;
  }
}
