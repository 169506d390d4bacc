export interface Evictable {
  evict(): void;
}

/** Bounds tables in bytes, by evicting those that were used longest ago. */
export class TableBudget {
  readonly #capacityBytes: number;
  readonly #bytesByTable = new Map<Evictable, number>();
  #newest: Evictable | undefined;
  #usedBytes = 0;

  constructor(capacityBytes: number) {
    this.#capacityBytes = capacityBytes;
  }

  /** The table itself is never evicted by this. */
  use(table: Evictable, bytes: number): void {
    if (table === this.#newest && this.#bytesByTable.get(table) === bytes) return;
    this.forget(table);
    if (this.#usedBytes + bytes > this.#capacityBytes) {
      for (const oldest of this.#bytesByTable.keys()) {
        this.forget(oldest);
        oldest.evict();
        if (this.#usedBytes + bytes <= this.#capacityBytes) break;
      }
    }
    this.#bytesByTable.set(table, bytes);
    this.#usedBytes += bytes;
    this.#newest = table;
  }

  forget(table: Evictable): void {
    this.#usedBytes -= this.#bytesByTable.get(table) ?? 0;
    this.#bytesByTable.delete(table);
  }
}
