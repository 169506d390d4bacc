import { BoundedMap } from '../base/bounded-map.js';

const PAGES_FOR_EACH_OWNER = 2 ** 16;
const OVERHEAD_BYTES = 256;

/** Decoded index pages, bounded in bytes. Those not used lately go first. */
export class PageCache extends BoundedMap<number, Float64Array> {
  #nextKey = 0;

  /** The key of a new owner's first page; those of its other pages follow. */
  claimKeys(): number {
    this.#nextKey += PAGES_FOR_EACH_OWNER;
    return this.#nextKey;
  }

  override set(key: number, values: Float64Array): void {
    super.set(key, values, values.byteLength + OVERHEAD_BYTES);
  }
}
