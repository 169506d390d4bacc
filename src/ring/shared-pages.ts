export const PAGE_BYTES = 32 * 1024;

/** Indexes of 32-bit cells. A byte for each page follows them, which is 1 while the page is taken. */
const Cell = { freeingCount: 0, waitingThreadCount: 1, length: 16 } as const;
const CELL_BYTES = Cell.length * Int32Array.BYTES_PER_ELEMENT;

export function createPageTable(pageCount: number): SharedArrayBuffer {
  return new SharedArrayBuffer(CELL_BYTES + pageCount);
}

/**
 * Hands out runs of pages to any number of threads. Each page is claimed by a compare-and-swap, so there is no
 * lock for a thread to die or be paused with.
 */
export class SharedPages {
  readonly startAt: number;
  readonly #cells: Int32Array;
  readonly #taken: Uint8Array;

  constructor(table: SharedArrayBuffer, startAt: number) {
    this.startAt = startAt;
    this.#cells = new Int32Array(table, 0, Cell.length);
    this.#taken = new Uint8Array(table, CELL_BYTES);
  }

  /** Changes whenever any thread gives pages back. */
  get freeingCount(): number {
    return Atomics.load(this.#cells, Cell.freeingCount);
  }

  get hasWaiters(): boolean {
    return Atomics.load(this.#cells, Cell.waitingThreadCount) > 0;
  }

  countWaitingThread(change: 1 | -1): void {
    Atomics.add(this.#cells, Cell.waitingThreadCount, change);
  }

  /** The position of the lowest run that fits, or -1. */
  allocate(bytes: number): number {
    const taken = this.#taken;
    const count = Math.ceil(bytes / PAGE_BYTES);
    for (let first = taken.indexOf(0); first >= 0 && first + count <= taken.length; ) {
      // Looking first keeps a run that is too short from being claimed and given back, which would wake waiters.
      let end = first;
      while (end < first + count && taken[end] === 0) end++;
      if (end === first + count && this.#claim(first, count)) return this.startAt + first * PAGE_BYTES;
      first = taken.indexOf(0, end === first + count ? first : end);
    }
    return -1;
  }

  free(at: number, bytes: number): void {
    this.#release((at - this.startAt) / PAGE_BYTES, Math.ceil(bytes / PAGE_BYTES));
  }

  #claim(first: number, count: number): boolean {
    for (let index = 0; index < count; index++) {
      if (Atomics.compareExchange(this.#taken, first + index, 0, 1) === 0) continue;
      this.#release(first, index);
      return false;
    }
    return true;
  }

  #release(first: number, count: number): void {
    for (let page = first; page < first + count; page++) Atomics.store(this.#taken, page, 0);
    // Last, so that a waiter which sees the new count also sees the pages free.
    Atomics.add(this.#cells, Cell.freeingCount, 1);
  }
}
