import type { Meter } from '../../base/meter.js';
import type { Doorbell } from '../../ring/doorbell.js';
import type { Scheduler, Timer } from '../../ring/scheduler.js';
import { Awaited, Progress } from '../progress.js';
import type { ShardSetup } from '../setup.js';
import { BusyClock } from './busy-clock.js';

/** About one round trip on loopback. A client that is slower than twice this is not waited for. */
const SPIN_MS = 0.15;
/** A callback may block the thread too, so one that is not asleep shows this often that it is not stuck. */
const HEARTBEAT_MS = 250;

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
  readonly #scheduler: Scheduler;
  readonly #delayMs: number;

  constructor(scheduler: Scheduler, delayMs: number, run: () => void) {
    this.#scheduler = scheduler;
    this.#delayMs = delayMs;
    this.run = run;
  }

  schedule(): void {
    if (this.dueAtMs === Infinity) this.dueAtMs = this.#scheduler.nowMs() + this.#delayMs;
  }
}

/**
 * A shard's thread sleeps in `Atomics.wait`, which is the cheapest to wake but runs no callbacks. So while
 * anything is under way in the background, it returns to the event loop instead.
 */
export class ShardLoop {
  readonly progress: Progress;
  readonly scheduler: Scheduler;
  readonly #hasSpareCore: boolean;
  readonly #bell: Doorbell;
  readonly #work: LoopWork;
  readonly #chores: Chore[] = [];
  #busyClock: BusyClock | undefined;
  #backgroundCount = 0;
  #roundAtMs = 0;
  #idleSinceMs = 0;
  #isTurnScheduled = false;
  #timer: Timer | undefined;
  #timerDueAtMs = Infinity;

  constructor({ shardBell, progress, limits }: ShardSetup, scheduler: Scheduler, work: LoopWork) {
    this.progress = new Progress(progress, scheduler);
    this.scheduler = scheduler;
    this.#hasSpareCore = limits.hasSpareCore ?? false;
    this.#bell = scheduler.ownDoorbell(shardBell);
    this.#work = work;
  }

  start(): void {
    this.#scheduleTurn();
  }

  countBusyTime(meter: Meter): void {
    this.#busyClock = new BusyClock(meter);
  }

  chore(delayMs: number, run: () => void): Chore {
    const chore = new Chore(this.scheduler, delayMs, run);
    this.#chores.push(chore);
    return chore;
  }

  /** Every promise that the shard starts goes through here. A rejection stops the shard. */
  track(work: Promise<unknown>): void {
    this.#backgroundCount += 1;
    work.then(this.#finished, this.#crash);
  }

  readonly #finished = (): void => {
    this.#backgroundCount -= 1;
    this.#scheduleTurn();
  };

  /** The log starts some calls of its own, such as those that compact a journal. */
  get #awaitsCallbacks(): boolean {
    return this.#backgroundCount > 0 || this.progress.hasDiskCalls;
  }

  #scheduleTurn(): void {
    if (this.#isTurnScheduled) return;
    this.#isTurnScheduled = true;
    this.scheduler.setImmediate(this.#scheduledTurn);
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
      } else if (this.#awaitsCallbacks) {
        this.#setTimer(Math.min(this.#nextDueAtMs(), this.#roundAtMs + HEARTBEAT_MS));
        bell.listen(this.#turn);
        return;
      } else {
        const nowMs = this.scheduler.nowMs();
        this.#busyClock?.mark(nowMs, true);
        this.progress.endWait(Awaited.thread);
        bell.sleep(this.#nextDueAtMs() - nowMs);
      }
    } while (!this.#awaitsCallbacks);
    this.#scheduleTurn();
  };

  /** A lone client waits for every wake-up in turn. With more clients, spinning would take a core from them. */
  #spin(): boolean {
    if (!this.#work.hasLoneClient || !this.#hasSpareCore) return false;
    const nowMs = this.scheduler.nowMs();
    const isQuick = nowMs - this.#idleSinceMs < 2 * SPIN_MS;
    this.#idleSinceMs = nowMs;
    if (isQuick) this.#busyClock?.mark(nowMs, true);
    return isQuick && this.#bell.spin(this.#hasRequests, SPIN_MS);
  }

  readonly #hasRequests = (): boolean => this.#work.hasRequests();

  #runChores(): void {
    const nowMs = this.scheduler.nowMs();
    this.#roundAtMs = nowMs;
    this.progress.waitsFrom(Awaited.thread, nowMs);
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
    this.scheduler.clearTimeout(this.#timer);
    this.#timerDueAtMs = dueAtMs;
    const fired = () => {
      this.#timerDueAtMs = Infinity;
      this.#turn();
    };
    this.#timer = this.scheduler.setTimeout(
      fired,
      Math.min(2 ** 30, Math.max(1, dueAtMs - this.scheduler.nowMs())),
    );
  }

  /** Outside the promise, so that no setting for unhandled rejections can keep the thread running. */
  readonly #crash = (error: unknown): void => {
    this.scheduler.setImmediate(() => {
      throw error;
    });
  };
}
