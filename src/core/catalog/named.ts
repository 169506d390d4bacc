import type { Identifier } from '../../protocol/records.js';

/** Entries by id and by name, in order of creation. An id is never given out twice. */
export class Named<Entry extends { readonly id: number; name: string }> {
  readonly #byId = new Map<number, Entry>();
  readonly #byName = new Map<string, Entry>();
  #nextId: number;

  constructor(entries: Iterable<Entry> = [], nextId = 0) {
    this.#nextId = nextId;
    for (const entry of entries) this.add(entry);
  }

  get nextId(): number {
    return this.#nextId;
  }

  get size(): number {
    return this.#byId.size;
  }

  get(identifier: Identifier): Entry | undefined {
    return typeof identifier === 'number' ? this.#byId.get(identifier) : this.#byName.get(identifier);
  }

  all(): Entry[] {
    return [...this.#byId.values()];
  }

  add(entry: Entry): void {
    this.#byId.set(entry.id, entry);
    this.#byName.set(entry.name, entry);
    this.skipTo(entry.id + 1);
  }

  skipTo(nextId: number): void {
    this.#nextId = Math.max(this.#nextId, nextId);
  }

  rename(entry: Entry, name: string): void {
    // On the way to a snapshot, another may have taken the name already.
    if (this.#byName.get(entry.name) === entry) this.#byName.delete(entry.name);
    entry.name = name;
    this.#byName.set(name, entry);
  }

  delete(entry: Entry): void {
    this.#byId.delete(entry.id);
    this.#byName.delete(entry.name);
  }
}
