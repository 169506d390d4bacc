import { performance } from 'node:perf_hooks';
import type { Meter, Timing } from '../../base/meter.js';

const UNTIMED = -1;
const TIME_ORIGIN_MS = performance.timeOrigin;

/** Times every call to one shard, with one reading of the clock for each run of requests or of replies. */
export class CallTimer {
  /** By call. Calls are numbered densely, so these grow no further than the link's list of them. */
  readonly #startedAtMs: number[] = [];
  readonly #meter: Meter;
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

  /** `writtenAtMs`, since the Unix epoch, is when the shard answered the client by itself; zero if it did not. */
  finish(call: number, timing: Timing, writtenAtMs: number): void {
    const startedAtMs = this.#startedAtMs[call] as number;
    if (startedAtMs === UNTIMED) return;
    if (writtenAtMs > 0) {
      this.#meter.observe(timing, Math.max(0, writtenAtMs - TIME_ORIGIN_MS - startedAtMs));
      return;
    }
    if (this.#repliesAtMs < startedAtMs) this.#repliesAtMs = performance.now();
    this.#meter.observe(timing, this.#repliesAtMs - startedAtMs);
  }

  /** The next request and the next reply each read the clock anew. */
  endRun(): void {
    this.#requestsAtMs = UNTIMED;
    this.#repliesAtMs = UNTIMED;
  }
}
