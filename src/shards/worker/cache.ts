import { firstIndexWhere } from '../../base/integers.js';
import { copyShared } from '../../base/shared-memory.js';
import type { Kernel } from '../../kernel/kernel.js';

/** A shard's newest records, of all its partitions, in a ring that overwrites the oldest. */
export class RecordCache {
  readonly #memory: Buffer;
  readonly #startAt: number;
  readonly #capacityBytes: number;
  /** A stamp counts the bytes ever written, so it tells both where a record is and whether it still is. */
  #nextStamp = 0;

  constructor(kernel: Kernel, startAt: number, capacityBytes: number) {
    this.#memory = kernel.bytes;
    this.#startAt = startAt;
    this.#capacityBytes = Math.floor(capacityBytes / 8) * 8;
  }

  /** The copy's stamp, or -1 if it would push out too much. */
  add(source: Uint8Array, at: number, bytes: number): number {
    if (bytes > this.#capacityBytes / 4) return -1;
    const roomBytes = this.#capacityBytes - (this.#nextStamp % this.#capacityBytes);
    const stamp = this.#nextStamp + (roomBytes < bytes ? roomBytes : 0);
    this.#nextStamp = stamp + Math.ceil(bytes / 8) * 8;
    copyShared(this.#memory, this.positionOf(stamp), source, at, bytes);
    return stamp;
  }

  holds(stamp: number): boolean {
    return stamp >= this.#nextStamp - this.#capacityBytes;
  }

  positionOf(stamp: number): number {
    return this.#startAt + (stamp % this.#capacityBytes);
  }
}

/** Where one partition's newest records are in the cache. They follow each other up to its end. */
export class CachedTail {
  readonly #cache: RecordCache;
  #firstOffsets: number[] = [];
  #stamps: number[] = [];
  #oldest = 0;

  constructor(cache: RecordCache) {
    this.#cache = cache;
  }

  get count(): number {
    return this.#stamps.length;
  }

  add(source: Uint8Array, at: number, bytes: number, firstOffset: number): void {
    const stamp = this.#cache.add(source, at, bytes);
    if (stamp < 0) {
      this.clear();
      return;
    }
    this.#firstOffsets.push(firstOffset);
    this.#stamps.push(stamp);
    this.trim();
  }

  clear(): void {
    if (this.count > 0) this.#keepFrom(this.count);
  }

  /** Forgets what has been overwritten. */
  trim(): void {
    const stamps = this.#stamps;
    while (this.#oldest < stamps.length && !this.#cache.holds(stamps[this.#oldest] as number)) this.#oldest++;
    if (this.#oldest * 2 > stamps.length) this.#keepFrom(this.#oldest);
  }

  /** The index of the record that holds `offset`, which must be in the log; or -1. */
  find(offset: number): number {
    const offsets = this.#firstOffsets;
    if (offsets.length === 0 || offset < (offsets[0] as number)) return -1;
    const index = firstIndexWhere(offsets.length, (at) => (offsets[at] as number) > offset) - 1;
    return this.#cache.holds(this.#stamps[index] as number) ? index : -1;
  }

  positionOf(index: number): number {
    return this.#cache.positionOf(this.#stamps[index] as number);
  }

  #keepFrom(index: number): void {
    this.#firstOffsets = this.#firstOffsets.slice(index);
    this.#stamps = this.#stamps.slice(index);
    this.#oldest = 0;
  }
}
