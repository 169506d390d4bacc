import { Doorbell } from '../../../dist/ring/doorbell.js';

/** Unwinds the stack of a thread that blocks. Its loop keeps nothing there, so it wakes by being called again. */
const BLOCKS = Symbol('blocks');

/** The real bell, whose ringers are unchanged. Only the waiting is simulated. */
class SimulatedDoorbell extends Doorbell {
  onRing = undefined;
  #thread;
  #state;
  #isArmed = false;
  #wasRung = false;

  constructor(buffer, thread) {
    super(buffer);
    this.#thread = thread;
    this.#state = new Int32Array(buffer);
  }

  /** A ring clears the state of an armed bell. */
  get isRung() {
    return this.#isArmed && this.#state[0] === 0;
  }

  get isHeard() {
    return this.onRing !== undefined && (this.#wasRung || this.isRung);
  }

  arm() {
    this.#leave(true);
    super.arm();
  }

  disarm() {
    this.#leave(false);
    super.disarm();
  }

  spin(isDone) {
    this.#leave(false);
    this.#thread.spinCount += 1;
    return super.spin(isDone, 0);
  }

  sleep(timeoutMs) {
    this.#thread.wakesAtMs = this.#thread.nowMs() + timeoutMs;
    throw BLOCKS;
  }

  listen(onRing) {
    this.onRing = onRing;
  }

  takeListener() {
    const { onRing } = this;
    this.onRing = undefined;
    this.#wasRung = false;
    return onRing;
  }

  #leave(isArmed) {
    this.#wasRung = this.isHeard;
    this.#isArmed = isArmed;
  }
}

/** The `Scheduler` of src/ring. As on a real thread, no callback runs while it sleeps. */
export class SimulatedThread {
  originMs = 1;
  wakesAtMs = Infinity;
  spinCount = 0;
  isStopped = false;
  #machine;
  #immediates = [];
  /** Soonest first. */
  #timers = [];
  #bell;
  #blocked;

  constructor(machine) {
    this.#machine = machine;
  }

  nowMs() {
    return this.#machine.nowMs;
  }

  setImmediate(run) {
    this.#immediates.push(run);
  }

  setTimeout(run, delayMs) {
    const timer = { run, dueAtMs: this.nowMs() + delayMs };
    this.#timers.splice(this.#timers.findLastIndex((other) => other.dueAtMs <= timer.dueAtMs) + 1, 0, timer);
    return timer;
  }

  clearTimeout(timer) {
    const index = this.#timers.indexOf(timer);
    if (index >= 0) this.#timers.splice(index, 1);
  }

  ownDoorbell(buffer) {
    this.#bell = new SimulatedDoorbell(buffer, this);
    return this.#bell;
  }

  get dueAtMs() {
    if (this.isStopped) return Infinity;
    if (this.#blocked) return this.#bell.isRung ? 0 : this.wakesAtMs;
    if (this.#immediates.length > 0 || this.#bell?.isHeard) return 0;
    return this.#timers[0]?.dueAtMs ?? Infinity;
  }

  /** Runs one callback that is due. */
  step() {
    const run = this.#blocked ?? this.#nextCallback();
    this.#blocked = undefined;
    try {
      run();
    } catch (thrown) {
      if (thrown !== BLOCKS) throw thrown;
      this.#blocked = run;
    }
  }

  #nextCallback() {
    if (this.#timers[0]?.dueAtMs <= this.nowMs()) return this.#timers.shift().run;
    return this.#bell?.isHeard ? this.#bell.takeListener() : this.#immediates.shift();
  }
}

/** A tick that is asked for by a promise's callback comes after all the others. */
export const afterPromises = () => new Promise(process.nextTick);

/** Threads, a disk and a clock. Which of them moves next is the seed's choice. */
export class Machine {
  nowMs = 0;
  threads = [];
  #disk;
  #random;
  #diskChance;

  constructor(disk, random) {
    this.#disk = disk;
    this.#random = random;
    this.#diskChance = random.pick([0.1, 0.5, 0.9]);
  }

  newThread() {
    const thread = new SimulatedThread(this);
    this.threads.push(thread);
    return thread;
  }

  /** Moves one thread or finishes one call of the disk. False if none can move now. */
  async step() {
    const disk = this.#disk;
    const random = this.#random;
    await undefined;
    if (disk.isDead) return false;
    this.nowMs += random.fraction() / 8;
    const due = this.threads.filter((thread) => thread.dueAtMs <= this.nowMs);
    const movesDisk = disk.canFinish && (due.length === 0 || random.chance(this.#diskChance));
    try {
      if (movesDisk) disk.finishOne();
      else random.pick(due)?.step();
    } catch (error) {
      // What a process does after its death, nobody sees.
      if (!disk.isDead) throw error;
    }
    await afterPromises();
    disk.endTurn();
    return movesDisk || due.length > 0 || disk.canFinish || this.#nextDueAtMs() <= this.nowMs;
  }

  /** Runs until `isDone`, or until the process dies, or for `limitMs` of simulated time. */
  async runUntil(isDone, limitMs) {
    const endMs = this.nowMs + limitMs;
    while (!this.#disk.isDead && !isDone() && this.nowMs < endMs) {
      if (!(await this.step()) && !isDone()) this.nowMs = Math.min(endMs, this.#nextDueAtMs());
    }
  }

  runFor(durationMs) {
    return this.runUntil(() => false, durationMs);
  }

  #nextDueAtMs() {
    return this.threads.reduce((soonest, thread) => Math.min(soonest, thread.dueAtMs), Infinity);
  }
}
