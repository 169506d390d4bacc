import { BrokerError } from '../../protocol/errors.js';
import type { Catalog } from '../catalog/catalog.js';

const BLOCK_SIZE = 2 ** 20;
/** Clients make a 63-bit producer id from a session and 20 bits of their own. */
const SESSIONS_END = 2 ** 43;

/** Session numbers that never repeat: each comes from a block that the catalog has recorded as used. */
export class Sessions {
  readonly #catalog: Catalog;
  #next: number;

  constructor(catalog: Catalog) {
    this.#catalog = catalog;
    this.#next = catalog.state.sessionsBelow;
  }

  async next(): Promise<number> {
    while (this.#isUsedUp()) await this.reserve();
    return this.#next++;
  }

  /** Records a new block, unless the current one has numbers left. */
  reserve(): Promise<void> {
    return this.#catalog.write(async (commit) => {
      if (!this.#isUsedUp()) return;
      const below = this.#next + BLOCK_SIZE;
      if (below > SESSIONS_END) throw new BrokerError('internal', 'Every session number has been used.');
      await commit({ type: 'reserveSessions', below });
    });
  }

  #isUsedUp(): boolean {
    return this.#next >= this.#catalog.state.sessionsBelow;
  }
}
