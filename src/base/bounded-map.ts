interface Entry<Value> {
  value: Value;
  size: number;
  wasRead: boolean;
}

/**
 * A map that makes room by evicting the entry set longest ago. One that was read since gets a second chance, so a
 * read moves nothing. Sizes are in the unit of `capacity`: bytes, or by default entries.
 */
export class BoundedMap<Key, Value> {
  readonly #capacity: number;
  readonly #onEvict: ((key: Key) => void) | undefined;
  readonly #entries = new Map<Key, Entry<Value>>();
  #newest: Entry<Value> | undefined;
  #size = 0;

  constructor(capacity: number, onEvict?: (key: Key) => void) {
    this.#capacity = capacity;
    this.#onEvict = onEvict;
  }

  get(key: Key): Value | undefined {
    const entry = this.#entries.get(key);
    if (entry === undefined) return undefined;
    entry.wasRead = true;
    return entry.value;
  }

  keys(): Iterable<Key> {
    return this.#entries.keys();
  }

  /** It never evicts the entry that it sets, so one that exceeds the capacity is kept alone. */
  set(key: Key, value: Value, size = 1): void {
    const entry = this.#entries.get(key) ?? { value, size: 0, wasRead: false };
    entry.value = value;
    entry.wasRead = false;
    if (entry === this.#newest && entry.size === size) return;
    this.#entries.delete(key);
    this.#size += size - entry.size;
    entry.size = size;
    if (this.#size > this.#capacity) this.#makeRoom();
    this.#entries.set(key, entry);
    this.#newest = entry;
  }

  delete(key: Key): void {
    const entry = this.#entries.get(key);
    if (entry === undefined) return;
    this.#entries.delete(key);
    this.#size -= entry.size;
    if (entry === this.#newest) this.#newest = undefined;
  }

  #makeRoom(): void {
    for (const [key, entry] of this.#entries) {
      if (this.#size <= this.#capacity) return;
      this.#entries.delete(key);
      if (entry.wasRead) {
        entry.wasRead = false;
        this.#entries.set(key, entry);
      } else {
        this.#size -= entry.size;
        this.#onEvict?.(key);
      }
    }
  }
}
