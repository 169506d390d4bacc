/** A shard notes in shared memory since when it has been waiting, so that the pool can tell when it is stuck. */
import { type Meter, Timing } from '../base/meter.js';
import type { Disk } from '../log/disk.js';
import type { Scheduler } from '../ring/scheduler.js';

/** Indexes of 64-bit cells. Each holds the time of the last progress, or zero while nothing waits for any. */
export const Awaited = { thread: 0, disk: 1, memory: 2 } as const;
type Awaited = (typeof Awaited)[keyof typeof Awaited];

const SYMPTOMS = [
  'has been stuck in one piece of work',
  'has had no answer from the disk',
  'has had no memory for the polls that wait',
];

export function createProgress(): SharedArrayBuffer {
  return new SharedArrayBuffer(128);
}

/** Plain stores are enough: a look that is a moment out of date does no harm. */
export class Progress {
  readonly #cells: Float64Array;
  readonly #scheduler: Scheduler;
  #diskCallCount = 0;

  constructor(buffer: SharedArrayBuffer, scheduler: Scheduler) {
    this.#cells = new Float64Array(buffer);
    this.#scheduler = scheduler;
  }

  get hasDiskCalls(): boolean {
    return this.#diskCallCount > 0;
  }

  isWaiting(awaited: Awaited): boolean {
    return this.#cells[awaited] !== 0;
  }

  waitsFrom(awaited: Awaited, nowMs = this.#scheduler.nowMs()): void {
    this.#cells[awaited] = this.#scheduler.originMs + nowMs;
  }

  endWait(awaited: Awaited): void {
    this.#cells[awaited] = 0;
  }

  /** What has stood still for `limitMs` or more, as the end of a sentence about the shard. */
  stall(limitMs: number): string | undefined {
    const nowMs = this.#scheduler.originMs + this.#scheduler.nowMs();
    for (const [awaited, symptom] of SYMPTOMS.entries()) {
      const sinceMs = this.#cells[awaited] as number;
      if (sinceMs !== 0 && nowMs - sinceMs >= limitMs)
        return `${symptom} for ${Math.round(nowMs - sinceMs)} ms`;
    }
    return undefined;
  }

  /** `disk`, with its background reads and syncs noted. A call that blocks the thread shows as a stuck thread. */
  watch(disk: Disk, meter: Meter | undefined): Disk {
    return {
      list: (directory) => disk.list(directory),
      sizeOf: (path) => disk.sizeOf(path),
      makeDirectory: (path) => disk.makeDirectory(path),
      rename: (from, to) => disk.rename(from, to),
      remove: (path) => disk.remove(path),
      removeEmptyDirectory: (path) => disk.removeEmptyDirectory(path),
      syncDirectory: (path) => this.#note(disk.syncDirectory(path)),
      open: (path, mode) => {
        const file = disk.open(path, mode);
        const { sync, readInBackground } = file;
        file.sync = () => this.#note(meter ? this.#time(() => sync.call(file), meter) : sync.call(file));
        file.readInBackground = (target, at, bytes, position) =>
          this.#note(readInBackground.call(file, target, at, bytes, position));
        return file;
      },
    };
  }

  /** Beside the caller's wait and not in it, so that an acknowledgement takes no extra step. */
  #note<T>(call: Promise<T>): Promise<T> {
    if (this.#diskCallCount++ === 0) this.waitsFrom(Awaited.disk);
    call.then(this.#diskAnswered, this.#diskAnswered);
    return call;
  }

  #time(sync: () => Promise<void>, meter: Meter): Promise<void> {
    const startedAtMs = this.#scheduler.nowMs();
    const syncing = sync();
    const observe = () => meter.observe(Timing.sync, this.#scheduler.nowMs() - startedAtMs);
    syncing.then(observe, observe);
    return syncing;
  }

  readonly #diskAnswered = (): void => {
    if (--this.#diskCallCount === 0) this.endWait(Awaited.disk);
    else this.waitsFrom(Awaited.disk);
  };
}
