import assert from 'node:assert';
import { Slabs } from '../../ring/slabs.js';
import { OVERFLOW_BYTES } from '../setup.js';

/** What a poll may take once half of the pool is in use, so that many readers still fit. */
const SHARE_UNDER_PRESSURE_BYTES = 64 * 1024;

/** Once this many have tried in vain, the rest wait for the next release, or a crowd would take all of the time. */
const MAX_VAIN_RETRIES = 8;

interface Lease {
  readonly bytes: number;
  holderCount: number;
}

/** A shard's memory for replies and for records read from disk. A slab is freed by its last holder. */
export class ReplyPool {
  readonly capacityBytes: number;
  readonly #slabs: Slabs;
  readonly #overflow: Slabs;
  readonly #overflowAt: number;
  readonly #leases = new Map<number, Lease>();
  readonly #waiters = new Set<() => void>();
  #hasFreed = false;
  #readingRetryCount = 0;

  constructor(startAt: number, capacityBytes: number) {
    this.capacityBytes = capacityBytes;
    this.#slabs = new Slabs(startAt, capacityBytes);
    this.#overflowAt = startAt + capacityBytes;
    this.#overflow = new Slabs(this.#overflowAt, OVERFLOW_BYTES);
  }

  get usedBytes(): number {
    return this.#slabs.usedBytes + this.#overflow.usedBytes;
  }

  /** How much one poll should ask for now. */
  get shareBytes(): number {
    return Math.min(this.isPressed ? SHARE_UNDER_PRESSURE_BYTES : Infinity, this.capacityBytes / 4);
  }

  get hasWaiters(): boolean {
    return this.#waiters.size > 0;
  }

  /** Whether what is left should be kept for the polls that have nothing yet. */
  get isNearlyFull(): boolean {
    return this.#slabs.usedBytes > (this.capacityBytes * 3) / 4 || this.hasWaiters;
  }

  get isPressed(): boolean {
    return this.#slabs.usedBytes > this.capacityBytes / 2 || this.hasWaiters;
  }

  /**
   * A position, or -1. What is too big for the pool goes past its end, for one poll at a time:
   * `ownsOverflow` says that the caller is that poll.
   */
  allocate(bytes: number, ownsOverflow: boolean): number {
    let at = -1;
    if (bytes <= this.capacityBytes / 3) at = this.#slabs.allocate(bytes);
    else if (ownsOverflow || this.#overflow.usedBytes === 0) at = this.#overflow.allocate(bytes);
    if (at >= 0) this.#leases.set(at, { bytes, holderCount: 1 });
    return at;
  }

  isOverflow(slabAt: number): boolean {
    return slabAt >= this.#overflowAt;
  }

  retain(slabAt: number): void {
    this.#leaseOf(slabAt).holderCount += 1;
  }

  release(slabAt: number): void {
    const lease = this.#leaseOf(slabAt);
    if (--lease.holderCount > 0) return;
    this.#leases.delete(slabAt);
    (this.isOverflow(slabAt) ? this.#overflow : this.#slabs).free(slabAt, lease.bytes);
    this.#hasFreed = true;
  }

  /**
   * The caller must have released what it held. After a retry that wakes nobody, or the waiters would wake each
   * other without end. Someone else holds what it lacked, and will release that.
   */
  whenFreed(retry: () => void, hasRetried: boolean): void {
    if (hasRetried || !this.hasWaiters) this.#hasFreed = false;
    this.#waiters.add(retry);
  }

  stopWaiting(retry: () => void): void {
    this.#waiters.delete(retry);
  }

  /** Waiters that all read at once would fill the pool again, and each find no room for its reply. */
  pauseRetriesDuring(read: Promise<void>): void {
    const resume = () => {
      this.#readingRetryCount -= 1;
    };
    this.#readingRetryCount += 1;
    this.#hasFreed = true;
    read.then(resume, resume);
  }

  /** Oldest first. One that finds no memory calls `whenFreed` again, and so goes to the back. */
  wakeWaiters(): void {
    const waiters = this.#waiters;
    if (waiters.size === 0 || !this.#hasFreed || this.#readingRetryCount > 0) return;
    this.#hasFreed = false;
    let vainCount = 0;
    let left = waiters.size;
    for (const retry of waiters) {
      const count = waiters.size;
      waiters.delete(retry);
      retry();
      if (waiters.size >= count) vainCount += 1;
      if (--left === 0 || vainCount === MAX_VAIN_RETRIES || this.#readingRetryCount > 0) return;
    }
  }

  #leaseOf(slabAt: number): Lease {
    const lease = this.#leases.get(slabAt);
    if (lease === undefined) assert.fail('a slab was released twice');
    return lease;
  }
}
