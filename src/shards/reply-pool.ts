import assert from 'node:assert';
import { Slabs } from '../ring/slabs.js';
import { OVERFLOW_BYTES } from './setup.js';

/** What a poll may take once half of the pool is in use, so that many readers still fit. */
const SHARE_UNDER_PRESSURE_BYTES = 64 * 1024;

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
  #waiters: (() => void)[] = [];
  #hasFreed = false;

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
    return this.isPressed ? SHARE_UNDER_PRESSURE_BYTES : this.capacityBytes / 4;
  }

  get isPressed(): boolean {
    return this.#slabs.usedBytes > this.capacityBytes / 2 || this.#waiters.length > 0;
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

  /** The caller must have released what it held, or it would be woken by its own release. */
  whenFreed(retry: () => void): void {
    if (this.#waiters.push(retry) === 1) this.#hasFreed = false;
  }

  wakeWaiters(): void {
    if (this.#waiters.length === 0 || !this.#hasFreed) return;
    const waiters = this.#waiters;
    this.#waiters = [];
    for (const retry of waiters) retry();
  }

  #leaseOf(slabAt: number): Lease {
    const lease = this.#leases.get(slabAt);
    if (lease === undefined) assert.fail('a slab was released twice');
    return lease;
  }
}
