import type { StoredUser, VacatedName, VacatedNamesSnapshot } from './changes.js';

const MAX_NAMES = 16_384;

/**
 * When each username was last given up. A certificate names its user only by name, so one that was
 * issued before then belongs to an earlier holder.
 */
export class VacatedNames {
  /** Oldest first. */
  readonly #byName: Map<string, VacatedName>;
  readonly #capacity: number;
  /** Stands in for the names that there was no room to keep. */
  #forgottenUntil: number;

  constructor(snapshot?: VacatedNamesSnapshot, capacity = MAX_NAMES) {
    this.#byName = new Map(snapshot?.entries.map((entry) => [entry.name, entry]));
    this.#forgottenUntil = snapshot?.forgottenUntil ?? 0;
    this.#capacity = capacity;
  }

  snapshot(): VacatedNamesSnapshot {
    return { forgottenUntil: this.#forgottenUntil, entries: [...this.#byName.values()] };
  }

  vacate({ id: userId, name, certifiedFrom = 0 }: StoredUser, at: number): void {
    this.#byName.set(name, { name, userId, certifiedFrom, at });
    for (const oldest of this.#byName.values()) {
      if (this.#byName.size <= this.#capacity) break;
      this.#byName.delete(oldest.name);
      this.#forgottenUntil = Math.max(this.#forgottenUntil, oldest.at);
    }
  }

  /** Returns the new holder's `certifiedFrom`. A user that takes its own name back keeps its certificates. */
  claim(name: string, userId: number): number {
    const earlier = this.#byName.get(name);
    this.#byName.delete(name);
    if (earlier === undefined) return this.#forgottenUntil;
    return earlier.userId === userId ? earlier.certifiedFrom : Math.max(earlier.certifiedFrom, earlier.at);
  }
}
