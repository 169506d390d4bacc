import { performance } from 'node:perf_hooks';
import type { Meter, Timing } from './meter.js';

const UNTIMED = -1;

/** Times every call to one shard, with one reading of the clock for each run of requests or of replies. */
export class CallTimer {
  readonly #meter: Meter;
  /** By call. Calls are numbered densely, so this grows no further than the link's list of them. */
  readonly #startedAtMs: number[] = [];
  #requestsAtMs = UNTIMED;
  #repliesAtMs = UNTIMED;

  constructor(meter: Meter) {
    this.#meter = meter;
  }

  start(call: number): void {
    if (this.#requestsAtMs === UNTIMED) this.#requestsAtMs = performance.now();
    this.#startedAtMs[call] = this.#requestsAtMs;
  }

  /** A poll that waits for messages says nothing of the broker's speed. */
  forget(call: number): void {
    this.#startedAtMs[call] = UNTIMED;
  }

  finish(call: number, timing: Timing): void {
    const startedAtMs = this.#startedAtMs[call] as number;
    if (startedAtMs === UNTIMED) return;
    if (this.#repliesAtMs < startedAtMs) this.#repliesAtMs = performance.now();
    this.#meter.observe(timing, this.#repliesAtMs - startedAtMs);
  }

  /** The next request and the next reply each read the clock anew. */
  endRun(): void {
    this.#requestsAtMs = UNTIMED;
    this.#repliesAtMs = UNTIMED;
  }
}
