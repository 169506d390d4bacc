import type { Scheduler } from '../../ring/scheduler.js';

const TURN_MS = 10;

/**
 * A few hundred bytes can inflate to 16 MiB, so one request of compressed batches could keep a shard for minutes. After
 * a turn's worth they wait at their partitions, while the shard serves its others.
 */
export class InflationTurns {
  readonly #scheduler: Scheduler;
  #spentMs = 0;
  #next: Promise<void> | undefined;

  constructor(scheduler: Scheduler) {
    this.#scheduler = scheduler;
  }

  /** What to wait for, unless this turn has time left. */
  next(): Promise<void> | undefined {
    if (this.#spentMs < TURN_MS) return undefined;
    this.#next ??= new Promise((resolve) => {
      this.#scheduler.setImmediate(() => {
        this.#spentMs = 0;
        this.#next = undefined;
        resolve();
      });
    });
    return this.#next;
  }

  spend<Outcome>(work: () => Outcome): Outcome {
    const startMs = this.#scheduler.nowMs();
    const outcome = work();
    this.#spentMs += this.#scheduler.nowMs() - startMs;
    return outcome;
  }
}
