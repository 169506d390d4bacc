const FIRST_BUCKET_COUNT = 256;
/** A bucket is a key's hash and its slot plus one, or zeros. */
const BUCKET_WORDS = 2;

/**
 * Gives each string a small number, its slot. A `Map` of a million strings follows a pointer for every key that it
 * passes or moves, which was a third of a table's load. Here the hashes lie in one array, probed linearly.
 */
export class SlotIndex {
  /** By slot. A free one is undefined. */
  readonly ids: (string | undefined)[] = [];
  readonly #freeSlots: number[] = [];
  /** Random, so that no fixed set of keys collides. */
  readonly #seed = (Math.random() * 2 ** 32) | 0;
  #buckets = new Int32Array(FIRST_BUCKET_COUNT * BUCKET_WORDS);

  get size(): number {
    return this.ids.length - this.#freeSlots.length;
  }

  get(id: string): number | undefined {
    const stored = this.#buckets[this.#find(id, this.#hashOf(id)) + 1] as number;
    return stored === 0 ? undefined : stored - 1;
  }

  /** `id` must be new. Returns its slot. */
  add(id: string): number {
    if (this.size * 2 * BUCKET_WORDS >= this.#buckets.length) this.#grow();
    const slot = this.#freeSlots.pop() ?? this.ids.length;
    this.ids[slot] = id;
    this.#place(this.#hashOf(id), slot + 1);
    return slot;
  }

  /** `id` must be there. */
  delete(id: string): void {
    const buckets = this.#buckets;
    const mask = buckets.length - 1;
    let hole = this.#find(id, this.#hashOf(id));
    const slot = (buckets[hole + 1] as number) - 1;
    this.ids[slot] = undefined;
    this.#freeSlots.push(slot);
    // Those that were pushed past the hole move back, or a search would stop short of them.
    for (let at = (hole + BUCKET_WORDS) & mask; buckets[at + 1] !== 0; at = (at + BUCKET_WORDS) & mask) {
      const home = this.#homeOf(buckets[at] as number);
      if (((at - home) & mask) < ((at - hole) & mask)) continue;
      buckets.copyWithin(hole, at, at + BUCKET_WORDS);
      hole = at;
    }
    buckets.fill(0, hole, hole + BUCKET_WORDS);
  }

  #hashOf(id: string): number {
    let hash = this.#seed;
    for (let at = 0; at < id.length; at++) {
      hash = Math.imul(hash ^ id.charCodeAt(at), 0x9e3779b1);
      hash ^= hash >>> 15;
    }
    return hash;
  }

  #homeOf(hash: number): number {
    return Math.imul(hash, BUCKET_WORDS) & (this.#buckets.length - 1);
  }

  /** The position of its bucket, or else of an empty one. */
  #find(id: string, hash: number): number {
    const buckets = this.#buckets;
    for (let at = this.#homeOf(hash); ; at = (at + BUCKET_WORDS) & (buckets.length - 1)) {
      const stored = buckets[at + 1] as number;
      if (stored === 0 || (buckets[at] === hash && this.ids[stored - 1] === id)) return at;
    }
  }

  #place(hash: number, stored: number): void {
    const buckets = this.#buckets;
    let at = this.#homeOf(hash);
    while (buckets[at + 1] !== 0) at = (at + BUCKET_WORDS) & (buckets.length - 1);
    buckets[at] = hash;
    buckets[at + 1] = stored;
  }

  #grow(): void {
    const old = this.#buckets;
    this.#buckets = new Int32Array(old.length * 2);
    for (let at = 0; at < old.length; at += BUCKET_WORDS) {
      if (old[at + 1] !== 0) this.#place(old[at] as number, old[at + 1] as number);
    }
  }
}
