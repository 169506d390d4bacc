import type { Window } from '../messages.js';
import type { ReplyPool } from './reply-pool.js';

const MAX_WINDOWS = 64;

/** What one poll has read from disk, kept across its attempts. */
export class Reading {
  readonly windows: Window[] = [];
  /** Verified records that must be unpacked before a reply can take from them. */
  packed: Window | undefined;
  failure: unknown;
  /** That of its reader when it began. Windows of an earlier one serve no other poll. */
  era = 0;
  /** It has once left no room for its own reply, and now reads one window only. */
  isCramped = false;
  readonly #pool: ReplyPool;

  constructor(pool: ReplyPool) {
    this.#pool = pool;
  }

  /** A poll that filled the pool with what it read would wait for ever for room for its reply. */
  get hasReadEnough(): boolean {
    let bytes = 0;
    for (const { slabAt, endAt } of this.windows) bytes += endAt - slabAt;
    return this.isCramped || this.windows.length >= MAX_WINDOWS || bytes >= this.#pool.capacityBytes / 4;
  }

  /** A slab for this poll, or -1. */
  allocate(bytes: number): number {
    let ownsOverflow = false;
    for (const { slabAt } of this.windows) ownsOverflow ||= this.#pool.isOverflow(slabAt);
    return this.#pool.allocate(bytes, ownsOverflow);
  }

  dropPacked(): void {
    if (this.packed) this.#pool.release(this.packed.slabAt);
    this.packed = undefined;
  }

  /** Leaves it ready for another poll. */
  release(): void {
    this.failure = undefined;
    this.isCramped = false;
    this.dropPacked();
    for (let window = this.windows.pop(); window; window = this.windows.pop())
      this.#pool.release(window.slabAt);
  }
}

export function covers(window: Window, offset: number): boolean {
  return offset >= window.firstOffset && offset < window.nextOffset;
}
