import type { Scheduler, Timer } from '../../ring/scheduler.js';

const KEEP_MS = 500;

export interface WindowHolder {
  releaseWindow(): void;
}

/** The windows that one shard has shared with one port. They take its reply memory, so all ports share one bound. */
export class SharedWindows {
  readonly #holders = new Set<WindowHolder>();
  readonly #totalBytes: Int32Array;
  readonly #maxBytes: number;
  readonly #scheduler: Scheduler;
  #timer: Timer | undefined;

  constructor(totalBytes: Int32Array, maxBytes: number, scheduler: Scheduler) {
    this.#totalBytes = totalBytes;
    this.#maxBytes = maxBytes;
    this.#scheduler = scheduler;
  }

  /**
   * A window that passes the bound is given up at once. Readers of many partitions go round them, so giving up the
   * oldest would lose each window just before its turn.
   */
  add(holder: WindowHolder, bytes: number): void {
    this.#holders.add(holder);
    if (Atomics.add(this.#totalBytes, 0, bytes) + bytes > this.#maxBytes) holder.releaseWindow();
    this.#timer ??= this.#scheduler.setTimeout(() => this.releaseAll(), KEEP_MS);
  }

  remove(holder: WindowHolder, bytes: number): void {
    this.#holders.delete(holder);
    Atomics.sub(this.#totalBytes, 0, bytes);
  }

  releaseAll(): void {
    this.#scheduler.clearTimeout(this.#timer);
    this.#timer = undefined;
    for (const holder of this.#holders) holder.releaseWindow();
  }
}
