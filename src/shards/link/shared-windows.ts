import type { Scheduler, Timer } from '../../ring/scheduler.js';

const KEEP_MS = 500;

export interface WindowHolder {
  releaseWindow(): void;
}

/** The windows that the shards have shared with one port. They take the shards' reply memory, so all ports share one bound. */
export class SharedWindows {
  /** Oldest first. */
  readonly #holders = new Set<WindowHolder>();
  readonly #totalBytes: Int32Array;
  readonly #maxBytes: number;
  readonly #scheduler: Scheduler;
  #timer: Timer | undefined;

  constructor(totalBytes: SharedArrayBuffer, maxBytes: number, scheduler: Scheduler) {
    this.#totalBytes = new Int32Array(totalBytes);
    this.#maxBytes = maxBytes;
    this.#scheduler = scheduler;
  }

  /** The port that passes the bound makes the room, if need be by giving up this very window. */
  add(holder: WindowHolder, bytes: number): void {
    this.#holders.add(holder);
    Atomics.add(this.#totalBytes, 0, bytes);
    for (const oldest of this.#holders) {
      if (Atomics.load(this.#totalBytes, 0) <= this.#maxBytes) break;
      oldest.releaseWindow();
    }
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
