import { performance } from 'node:perf_hooks';

const AWAKE = 0;
const PARKED = 1;
const SPINNING = 2;

export function createDoorbell(): SharedArrayBuffer {
  return new SharedArrayBuffer(128);
}

/**
 * Wakes one thread, however many rings it reads. The owner calls `arm`, looks at its rings once more, and
 * then sleeps or listens. A writer commits and then calls `ring`. Each stores before it loads, so at least
 * one sees the other's store, and the owner never sleeps beside an unread message.
 */
export class Doorbell {
  readonly #state: Int32Array;
  #isListening = false;

  constructor(buffer: SharedArrayBuffer) {
    this.#state = new Int32Array(buffer);
  }

  /** Costs one load unless the owner has parked. */
  ring(): void {
    if (Atomics.load(this.#state, 0) === PARKED && Atomics.exchange(this.#state, 0, AWAKE) === PARKED) {
      Atomics.notify(this.#state, 0);
    }
  }

  /** Whether the owner would see a message at once, without being woken. */
  get isSpinning(): boolean {
    return Atomics.load(this.#state, 0) === SPINNING;
  }

  /** Keeps the core until `isDone` or the time is up, which saves both threads a wake-up. It leaves the state. */
  spin(isDone: () => boolean, limitMs: number): boolean {
    Atomics.store(this.#state, 0, SPINNING);
    const untilMs = performance.now() + limitMs;
    do {
      for (let left = 64; left > 0; left--) if (isDone()) return true;
    } while (performance.now() < untilMs);
    return false;
  }

  arm(): void {
    Atomics.store(this.#state, 0, PARKED);
  }

  /** The owner will look at its rings anyway, so writers can save the system call. */
  disarm(): void {
    Atomics.store(this.#state, 0, AWAKE);
  }

  /** Blocks the thread: no callback runs meanwhile. */
  sleep(timeoutMs: number): void {
    Atomics.wait(this.#state, 0, PARKED, timeoutMs);
    this.disarm();
  }

  /** Calls back from the event loop after the next ring. Every call must pass the same function. */
  listen(onRing: () => void): void {
    if (this.#isListening) return;
    this.#isListening = true;
    const heard = () => {
      this.#isListening = false;
      onRing();
    };
    const wait = Atomics.waitAsync(this.#state, 0, PARKED);
    if (wait.async) void wait.value.then(heard);
    else setImmediate(heard);
  }
}
