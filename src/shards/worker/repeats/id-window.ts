import { viewOf } from '../../../base/integers.js';

/** An entry is a 128-bit id and, as f64, the offset of its message. */
const ENTRY_BYTES = 24;
const OFFSET_AT = 16;
const FIRST_CAPACITY = 256;
/** Secret, so that a client cannot choose ids that all land in one bucket. */
const SEED = crypto.getRandomValues(new Int32Array(1))[0] as number;

function hashOf(view: DataView, at: number): number {
  let hash = SEED;
  for (let word = 0; word < 16; word += 4) {
    hash = Math.imul(hash ^ view.getInt32(at + word, true), 0x9e3779b1);
    hash = Math.imul(hash ^ (hash >>> 15), 0x85ebca6b);
    hash ^= hash >>> 13;
  }
  return hash;
}

/** The newest message ids of a partition: a ring of entries, found through an open-addressed table. */
export class IdWindow {
  readonly #maxCount: number;
  #entries: DataView = new DataView(new ArrayBuffer(0));
  /** An entry's index plus one, or zero. */
  #buckets = new Int32Array(1);
  #capacity = 0;
  #count = 0;
  #next = 0;

  constructor(maxCount: number) {
    this.#maxCount = maxCount;
  }

  get sizeBytes(): number {
    return this.#entries.byteLength + this.#buckets.byteLength;
  }

  /** The offset that the id at `at` has, or -1. */
  offsetOf(view: DataView, at: number): number {
    const known = this.#buckets[this.#bucketOf(view, at)] as number;
    return known > 0 ? this.#entries.getFloat64((known - 1) * ENTRY_BYTES + OFFSET_AT, true) : -1;
  }

  /** The offset that the id at `at` has, or -1 after adding it with `offset`. */
  add(view: DataView, at: number, offset: number): number {
    const knownOffset = this.offsetOf(view, at);
    if (knownOffset >= 0) return knownOffset;
    if (this.#count === this.#maxCount) this.#removeOldest();
    else if (this.#count === this.#capacity) this.#grow();
    const entryAt = this.#next * ENTRY_BYTES;
    for (let word = 0; word < 16; word += 4) this.#entries.setInt32(entryAt + word, view.getInt32(at + word));
    this.#entries.setFloat64(entryAt + OFFSET_AT, offset, true);
    this.#buckets[this.#bucketOf(view, at)] = this.#next + 1;
    this.#next = (this.#next + 1) % this.#maxCount;
    this.#count += 1;
    return -1;
  }

  /** Entries, oldest first. */
  encode(): Uint8Array {
    const used = new Uint8Array(this.#entries.buffer, 0, this.#count * ENTRY_BYTES);
    const oldestAt = this.#next * ENTRY_BYTES;
    return Buffer.concat([used.subarray(oldestAt), used.subarray(0, oldestAt)]);
  }

  decode(bytes: Uint8Array, belowOffset = Infinity): void {
    const view = viewOf(bytes);
    for (let at = 0; at < bytes.length; at += ENTRY_BYTES) {
      const offset = view.getFloat64(at + OFFSET_AT, true);
      if (offset < belowOffset) this.add(view, at, offset);
    }
  }

  /** The bucket that holds the id, or the empty one where it belongs. */
  #bucketOf(view: DataView, at: number): number {
    const mask = this.#buckets.length - 1;
    for (let bucket = hashOf(view, at) & mask; ; bucket = (bucket + 1) & mask) {
      const entry = this.#buckets[bucket] as number;
      if (entry === 0) return bucket;
      const entryAt = (entry - 1) * ENTRY_BYTES;
      let word = 0;
      while (word < 16 && this.#entries.getInt32(entryAt + word) === view.getInt32(at + word)) word += 4;
      if (word === 16) return bucket;
    }
  }

  /** Later entries of the same cluster move into the gap, so that no search stops short of them. */
  #removeOldest(): void {
    const buckets = this.#buckets;
    const mask = buckets.length - 1;
    let gap = this.#bucketOf(this.#entries, this.#next * ENTRY_BYTES);
    for (let bucket = (gap + 1) & mask; buckets[bucket] !== 0; bucket = (bucket + 1) & mask) {
      const entry = buckets[bucket] as number;
      const home = hashOf(this.#entries, (entry - 1) * ENTRY_BYTES);
      if (((bucket - home) & mask) < ((bucket - gap) & mask)) continue;
      buckets[gap] = entry;
      gap = bucket;
    }
    buckets[gap] = 0;
    this.#count -= 1;
  }

  #grow(): void {
    this.#capacity = Math.min(this.#maxCount, Math.max(FIRST_CAPACITY, this.#capacity * 2));
    const entries = new Uint8Array(this.#capacity * ENTRY_BYTES);
    entries.set(new Uint8Array(this.#entries.buffer));
    this.#entries = viewOf(entries);
    this.#buckets = new Int32Array(2 ** Math.ceil(Math.log2(this.#capacity * 2)));
    for (let index = 0; index < this.#count; index++) {
      this.#buckets[this.#bucketOf(this.#entries, index * ENTRY_BYTES)] = index + 1;
    }
  }
}
