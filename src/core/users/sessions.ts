import { randomInt } from 'node:crypto';
import { ignore } from '../../base/errors.js';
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
  #isReserving = false;

  constructor(catalog: Catalog) {
    this.#catalog = catalog;
    this.#next = catalog.state.sessionsBelow;
    this.#end = this.#next;
  }

  async next(): Promise<number> {
    while (this.#isUsedUp()) await this.reserve();
    if (this.#isLow() && !this.#isReserving) this.#reserveAhead();
    return this.#next++;
  }

  /** Records a new block, unless the current one has half its numbers left. */
  reserve(): Promise<void> {
    return this.#catalog.write(async (commit) => {
      if (!this.#isLow()) return;
      const first =
        1 + ((this.#catalog.state.sessionsBelow + randomInt(MAX_LEAP)) % (SESSIONS_END - BLOCK_SIZE));
      await commit({ type: 'reserveSessions', below: first + BLOCK_SIZE });
      this.#next = first;
      this.#end = first + BLOCK_SIZE;
    });
  }

  /** So that logins go on while the catalog cannot be written, as when a cluster's etcd is down. */
  #reserveAhead(): void {
    this.#isReserving = true;
    void this.reserve()
      .catch(ignore)
      .then(() => {
        this.#isReserving = false;
      });
  }

  #isLow(): boolean {
    return this.#end - this.#next < BLOCK_SIZE / 2;
  }

  #isUsedUp(): boolean {
    return this.#next >= this.#end;
  }
}
