import { BoundedMap } from '../../../base/bounded-map.js';

export interface Evictable {
  evict(): void;
}

/** Bounds tables in bytes, by evicting those that were used longest ago. */
export class TableBudget {
  readonly #tables: BoundedMap<Evictable, undefined>;

  constructor(capacityBytes: number) {
    this.#tables = new BoundedMap(capacityBytes, (table) => table.evict());
  }

  /** The table itself is never evicted by this. */
  use(table: Evictable, bytes: number): void {
    this.#tables.set(table, undefined, bytes);
  }

  forget(table: Evictable): void {
    this.#tables.delete(table);
  }
}
