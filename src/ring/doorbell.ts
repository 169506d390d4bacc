const AWAKE = 0;
const PARKED = 1;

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
