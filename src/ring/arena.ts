import { Slabs, slabBytes } from './slabs.js';

/** The largest slab that an arena of this size can give. */
export function largestSlabBytes(capacityBytes: number): number {
  return Math.floor((capacityBytes * 3) / 4) & -64;
}

/** The shared memory that requests are read into. The acceptor's thread alone allocates and frees. */
export class Arena {
  readonly #slabs: Slabs;
  #waiters: (() => void)[] = [];
  #isWaking = false;

  constructor(startAt: number, capacityBytes: number) {
    this.#slabs = new Slabs(startAt, capacityBytes);
  }

  get hasWaiters(): boolean {
    return this.#waiters.length > 0;
  }

  /** A position, or -1. Each slab leaves room for smaller ones, so big frames cannot shut small ones out. */
  allocate(bytes: number): number {
    const { capacityBytes, usedBytes } = this.#slabs;
    const spareBytes = Math.min(2 * bytes, capacityBytes / 4);
    return usedBytes + slabBytes(bytes) + spareBytes > capacityBytes ? -1 : this.#slabs.allocate(bytes);
  }

  free(at: number, bytes: number): void {
    this.#slabs.free(at, bytes);
    if (this.#waiters.length === 0 || this.#isWaking) return;
    this.#isWaking = true;
    // Waking a thousand waiters for each small slab would take all of the thread's time.
    setTimeout(() => this.#wake(), this.#waiters.length / 64);
  }

  /** Calls back once, soon after something is freed. */
  whenFreed(retry: () => void): void {
    this.#waiters.push(retry);
  }

  #wake(): void {
    this.#isWaking = false;
    const waiters = this.#waiters;
    this.#waiters = [];
    for (const retry of waiters) retry();
  }
}
