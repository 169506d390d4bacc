import { randomInt } from 'node:crypto';
import type { Catalog } from '../catalog/catalog.js';

const BLOCK_SIZE = 2 ** 20;
/** Clients make a 63-bit producer id from a session and 20 bits of their own. */
const SESSIONS_END = 2 ** 43;
const MAX_LEAP = 2 ** 33;

/**
 * Session numbers that do not repeat: each comes from a block that the catalog has recorded as used. A restored
 * catalog has forgotten the blocks after its own, so each block lies a random leap past the last.
 */
export class Sessions {
  readonly #catalog: Catalog;
  #next: number;
  #end: number;

  constructor(catalog: Catalog) {
    this.#catalog = catalog;
    this.#next = catalog.state.sessionsBelow;
    this.#end = this.#next;
  }

  async next(): Promise<number> {
    while (this.#isUsedUp()) await this.reserve();
    return this.#next++;
  }

  /** Records a new block, unless the current one has numbers left. */
  reserve(): Promise<void> {
    return this.#catalog.write(async (commit) => {
      if (!this.#isUsedUp()) return;
      const first = 1 + ((this.#end + randomInt(MAX_LEAP)) % (SESSIONS_END - BLOCK_SIZE));
      await commit({ type: 'reserveSessions', below: first + BLOCK_SIZE });
      this.#next = first;
      this.#end = first + BLOCK_SIZE;
    });
  }

  #isUsedUp(): boolean {
    return this.#next >= this.#end;
  }
}
