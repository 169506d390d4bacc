import { availableParallelism } from 'node:os';
import { performance } from 'node:perf_hooks';
import { BusyClock } from '../metrics/busy-clock.js';
import type { Meter } from '../metrics/meter.js';
import type { Doorbell } from '../ring/doorbell.js';

/** About one round trip on loopback. A client that is slower than twice this is not waited for. */
const SPIN_MS = 0.15;
const HAS_SPARE_CORE = availableParallelism() > 1;

export interface LoopWork {
  /** Does one bounded round of what can be done now. */
  round(): void;
  /** Whether another round would find a request. */
  hasRequests(): boolean;
  /** Whether one client alone is sending requests, each after the answer to the last. */
  readonly hasLoneClient: boolean;
}

/** Something to do later, on a thread whose timers cannot fire while it sleeps. */
export class Chore {
  dueAtMs = Infinity;
  readonly run: () => void;
  readonly #delayMs: number;

  constructor(delayMs: number, run: () => void) {
    this.#delayMs = delayMs;
    this.run = run;
  }

  schedule(): void {
    if (this.dueAtMs === Infinity) this.dueAtMs = performance.now() + this.#delayMs;
  }
}

/**
 * A shard's thread sleeps in `Atomics.wait`, which is the cheapest to wake but runs no callbacks. So while
 * anything is under way in the background, it returns to the event loop instead.
 */
export class ShardLoop {
  readonly #bell: Doorbell;
  readonly #work: LoopWork;
  readonly #chores: Chore[] = [];
  #busyClock: BusyClock | undefined;
  #backgroundCount = 0;
  #idleSinceMs = 0;
  #isTurnScheduled = false;
  #timer: NodeJS.Timeout | undefined;
  #timerDueAtMs = Infinity;

  constructor(bell: Doorbell, work: LoopWork) {
    this.#bell = bell;
    this.#work = work;
  }

  start(): void {
    // Waiting on an atomic does not keep a thread alive.
    setInterval(() => {}, 2 ** 30);
    this.#scheduleTurn();
  }

  countBusyTime(meter: Meter): void {
    this.#busyClock = new BusyClock(meter);
  }

  chore(delayMs: number, run: () => void): Chore {
    const chore = new Chore(delayMs, run);
    this.#chores.push(chore);
    return chore;
  }

  /** Every promise that the shard starts goes through here. A rejection stops the shard. */
  track(work: Promise<unknown>): void {
    this.#backgroundCount += 1;
    work.then(this.#finished, crash);
  }

  readonly #finished = (): void => {
    this.#backgroundCount -= 1;
    this.#scheduleTurn();
  };

  #scheduleTurn(): void {
    if (this.#isTurnScheduled) return;
    this.#isTurnScheduled = true;
    setImmediate(this.#scheduledTurn);
  }

  readonly #scheduledTurn = (): void => {
    this.#isTurnScheduled = false;
    this.#turn();
  };

  readonly #turn = (): void => {
    const bell = this.#bell;
    bell.disarm();
    this.#busyClock?.backFromEventLoop();
    do {
      this.#runChores();
      this.#work.round();
      if (this.#work.hasRequests() || this.#spin()) continue;
      bell.arm();
      if (this.#work.hasRequests()) {
        bell.disarm();
      } else if (this.#backgroundCount > 0) {
        this.#setTimer(this.#nextDueAtMs());
        bell.listen(this.#turn);
        return;
      } else {
        const nowMs = performance.now();
        this.#busyClock?.mark(nowMs, true);
        bell.sleep(this.#nextDueAtMs() - nowMs);
      }
    } while (this.#backgroundCount === 0);
    this.#scheduleTurn();
  };

  /** A lone client waits for every wake-up in turn. With more clients, spinning would take a core from them. */
  #spin(): boolean {
    if (!this.#work.hasLoneClient || !HAS_SPARE_CORE) return false;
    const nowMs = performance.now();
    const isQuick = nowMs - this.#idleSinceMs < 2 * SPIN_MS;
    this.#idleSinceMs = nowMs;
    if (isQuick) this.#busyClock?.mark(nowMs, true);
    return isQuick && this.#bell.spin(this.#hasRequests, SPIN_MS);
  }

  readonly #hasRequests = (): boolean => this.#work.hasRequests();

  #runChores(): void {
    const nowMs = performance.now();
    this.#busyClock?.mark(nowMs, false);
    for (const chore of this.#chores) {
      if (chore.dueAtMs > nowMs) continue;
      chore.dueAtMs = Infinity;
      chore.run();
    }
  }

  #nextDueAtMs(): number {
    let dueAtMs = Infinity;
    for (const chore of this.#chores) dueAtMs = Math.min(dueAtMs, chore.dueAtMs);
    return dueAtMs;
  }

  #setTimer(dueAtMs: number): void {
    if (dueAtMs >= this.#timerDueAtMs) return;
    clearTimeout(this.#timer);
    this.#timerDueAtMs = dueAtMs;
    const fired = () => {
      this.#timerDueAtMs = Infinity;
      this.#turn();
    };
    this.#timer = setTimeout(fired, Math.min(2 ** 30, Math.max(1, dueAtMs - performance.now())));
  }
}

/** Outside the promise, so that no setting for unhandled rejections can keep the thread running. */
function crash(error: unknown): void {
  setImmediate(() => {
    throw error;
  });
}
