/**
 * Counts in memory that every thread can read. Each meter has one writer, so it adds without atomics, and a
 * reader may see one cell a moment ahead of another.
 */

/** Each bound is twice the one before: 16 µs to 16.8 s. */
const FIRST_BOUND_MICROSECONDS = 16;
const BOUND_COUNT = 21;
export const BUCKET_BOUNDS_SECONDS = Array.from(
  { length: BOUND_COUNT },
  (_, index) => (FIRST_BOUND_MICROSECONDS * 2 ** index) / 1e6,
);
/** A histogram is a cell for each bound, one for what is past them all, and the sum in milliseconds. */
const SUM_AT = BOUND_COUNT + 1;

export const Count = {
  appendedMessages: 0,
  appendedBytes: 1,
  polledMessages: 2,
  polledBytes: 3,
  cacheHits: 4,
  cacheMisses: 5,
  failedRequests: 6,
  busyMs: 7,
  skippedMessages: 8,
  compactions: 9,
  compactedMessages: 10,
  compactedBytes: 11,
  compactionFailures: 12,
} as const;
export type Count = (typeof Count)[keyof typeof Count];

export const Timing = { send: 16, poll: 40, sync: 64 } as const;
export type Timing = (typeof Timing)[keyof typeof Timing];
const CELL_COUNT = 88;

export interface Histogram {
  /** For each bucket by itself. The last is for what exceeds every bound. */
  readonly counts: readonly number[];
  readonly sumSeconds: number;
}

export class Meter {
  readonly buffer: SharedArrayBuffer;
  readonly #cells: Float64Array;

  constructor(buffer = new SharedArrayBuffer(CELL_COUNT * Float64Array.BYTES_PER_ELEMENT)) {
    this.buffer = buffer;
    this.#cells = new Float64Array(buffer);
  }

  add(cell: number, amount: number): void {
    this.#cells[cell] = (this.#cells[cell] as number) + amount;
  }

  observe(timing: Timing, elapsedMs: number): void {
    const steps = Math.min(Math.ceil(elapsedMs * (1000 / FIRST_BOUND_MICROSECONDS)), 2 ** BOUND_COUNT);
    this.add(timing + (steps <= 1 ? 0 : 32 - Math.clz32(steps - 1)), 1);
    this.add(timing + SUM_AT, elapsedMs);
  }

  count(count: Count): number {
    return this.#cells[count] as number;
  }

  histogram(timing: Timing): Histogram {
    const counts = Array.from(this.#cells.subarray(timing, timing + SUM_AT));
    return { counts, sumSeconds: (this.#cells[timing + SUM_AT] as number) / 1000 };
  }
}
