const PAGES_FOR_EACH_OWNER = 2 ** 16;
const OVERHEAD_BYTES = 256;

interface CachedPage {
  readonly values: Float64Array;
  wasUsed: boolean;
}

/** Decoded index pages, bounded in bytes. Those not used lately go first. */
export class PageCache {
  readonly #maxBytes: number;
  readonly #pages = new Map<number, CachedPage>();
  #bytes = 0;
  #nextKey = 0;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  /** The key of a new owner's first page; those of its other pages follow. */
  claimKeys(): number {
    this.#nextKey += PAGES_FOR_EACH_OWNER;
    return this.#nextKey;
  }

  get(key: number): Float64Array | undefined {
    const page = this.#pages.get(key);
    if (page !== undefined) page.wasUsed = true;
    return page?.values;
  }

  set(key: number, values: Float64Array): void {
    this.#delete(key);
    this.#add(key, values);
    for (const [oldKey, page] of this.#pages) {
      if (this.#bytes <= this.#maxBytes) break;
      this.#delete(oldKey);
      if (page.wasUsed) this.#add(oldKey, page.values);
    }
  }

  #add(key: number, values: Float64Array): void {
    this.#pages.set(key, { values, wasUsed: false });
    this.#bytes += values.byteLength + OVERHEAD_BYTES;
  }

  #delete(key: number): void {
    const page = this.#pages.get(key);
    if (page === undefined) return;
    this.#pages.delete(key);
    this.#bytes -= page.values.byteLength + OVERHEAD_BYTES;
  }
}
