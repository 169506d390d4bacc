import assert from 'node:assert';
import { afterPromises, SimulatedThread } from '../shards/machine.js';

/** Far more than follow from any one event. */
const MAX_MOVES_WITHOUT_REST = 5000;

/** The threads and the disk of one process, on the site's clock. */
class SiteMachine {
  threads = [];
  isPaused = false;
  /** Hears once that the disk's last call has come. */
  onDeath = undefined;

  constructor(site, disk) {
    this.site = site;
    this.disk = disk;
  }

  get nowMs() {
    return this.site.nowMs;
  }

  newThread() {
    const thread = new SimulatedThread(this);
    this.threads.push(thread);
    return thread;
  }
}

/** Several machines and one clock. Which thread or disk moves next is the seed's choice. */
export class Site {
  nowMs = 0;
  machines = [];
  /** For what belongs to no node: etcd, the network and the clients. */
  outside = new SimulatedThread(this);
  #random;
  #finding;
  #movesWithoutRest = 0;

  constructor(random) {
    this.#random = random;
  }

  newMachine(disk) {
    const machine = new SiteMachine(this, disk);
    this.machines.push(machine);
    return machine;
  }

  /** Keeps the first broken promise, since throwing it here would unwind the broker's own code. */
  found(error) {
    this.#finding ??= error;
  }

  /** False if `limitMs` of simulated time passed first. */
  async runUntil(isDone, limitMs) {
    const endMs = this.nowMs + limitMs;
    this.#movesWithoutRest = 0;
    while (this.#finding === undefined && !isDone() && this.nowMs < endMs) {
      const machine = this.#move(endMs);
      if (machine === undefined) continue;
      await afterPromises();
      machine.disk?.endTurn();
      if (machine.disk?.isDead) machine.onDeath?.();
    }
    if (this.#finding) throw this.#finding;
    return isDone();
  }

  runFor(durationMs) {
    return this.runUntil(() => false, durationMs);
  }

  /** Returns the machine that moved. If none can, time passes. */
  #move(endMs) {
    const { nowMs, outside } = this;
    let soonestMs = Math.min(endMs, outside.dueAtMs);
    // Pairs of a machine and its thread, or nothing for its disk.
    const ready = soonestMs <= nowMs ? [this, outside] : [];
    for (const machine of this.machines) {
      if (machine.isPaused) continue;
      if (machine.disk.canFinish) ready.push(machine, undefined);
      for (const thread of machine.threads) {
        const { dueAtMs } = thread;
        if (dueAtMs <= nowMs) ready.push(machine, thread);
        else if (dueAtMs < soonestMs) soonestMs = dueAtMs;
      }
    }
    if (ready.length === 0) {
      if (soonestMs > nowMs + 20) this.#movesWithoutRest = 0;
      this.nowMs = soonestMs;
      return undefined;
    }
    assert(++this.#movesWithoutRest < MAX_MOVES_WITHOUT_REST, 'the nodes never come to rest');
    const at = 2 * this.#random.below(ready.length / 2);
    const machine = ready[at];
    this.nowMs += 0.02;
    try {
      if (ready[at + 1]) ready[at + 1].step();
      else machine.disk.finishOne();
    } catch (error) {
      // What a process does after its death, nobody sees.
      if (!machine.disk?.isDead) throw error;
    }
    return machine;
  }
}
