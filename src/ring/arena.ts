import type { SharedPages } from './shared-pages.js';
import { Slabs, slabBytes } from './slabs.js';

/** How often a thread that waits for memory looks whether another has freed some. */
const LOOK_MS = 1;

/** The largest slab that an arena of this size can give. */
export function largestSlabBytes(capacityBytes: number): number {
  return Math.floor((capacityBytes * 3) / 4) & -64;
}

/**
 * The shared memory that one acceptor reads requests into: a range of its own and, if there are several acceptors,
 * the pages that all of them share for what does not fit there. Whichever thread allocates a slab frees it.
 */
export class Arena {
  readonly #slabs: Slabs;
  readonly #pages: SharedPages | undefined;
  #seenFreeingCount = 0;
  #lookTimer: NodeJS.Timeout | undefined;
  #waiters: (() => void)[] = [];
  #isWaking = false;

  constructor(startAt: number, capacityBytes: number, pages?: SharedPages) {
    this.#pages = pages;
    this.#slabs = new Slabs(startAt, capacityBytes);
  }

  /** On any thread. */
  get hasWaiters(): boolean {
    return this.#waiters.length > 0 || this.#pages?.hasWaiters === true;
  }

  /** A position, or -1. Each slab leaves room for smaller ones, so big frames cannot shut small ones out. */
  allocate(bytes: number): number {
    const { capacityBytes, usedBytes } = this.#slabs;
    const spareBytes = Math.min(2 * bytes, capacityBytes / 4);
    const at = usedBytes + slabBytes(bytes) + spareBytes > capacityBytes ? -1 : this.#slabs.allocate(bytes);
    return at < 0 && this.#pages !== undefined ? this.#pages.allocate(bytes) : at;
  }

  free(at: number, bytes: number): void {
    if (this.#pages !== undefined && at >= this.#pages.startAt) this.#pages.free(at, bytes);
    else this.#slabs.free(at, bytes);
    if (this.#waiters.length > 0) this.#wakeSoon();
  }

  /** Calls back once, soon after something is freed. */
  whenFreed(retry: () => void): void {
    const pages = this.#pages;
    if (this.#waiters.push(retry) > 1 || pages === undefined) return;
    pages.countWaitingThread(1);
    this.#lookTimer = setInterval(() => {
      if (pages.freeingCount !== this.#seenFreeingCount) this.#wakeSoon();
    }, LOOK_MS).unref();
  }

  #wakeSoon(): void {
    if (this.#isWaking) return;
    this.#isWaking = true;
    // Waking a thousand waiters for each small slab would take all of the thread's time.
    setTimeout(() => this.#wake(), this.#waiters.length / 64);
  }

  #wake(): void {
    this.#isWaking = false;
    const waiters = this.#waiters;
    this.#waiters = [];
    clearInterval(this.#lookTimer);
    // Before the retries, so that whatever is freed after one of them fails is noticed.
    this.#seenFreeingCount = this.#pages?.freeingCount ?? 0;
    for (const retry of waiters) retry();
    this.#pages?.countWaitingThread(-1);
  }
}
