import type { Chore, ShardLoop } from '../shard-loop.js';

/** How many ticks make `lagMs`. Waits are counted in ticks, so that a pause of this process blames no other node. */
export const LAG_TICKS = 8;

export interface Ticking {
  /** Kept by `Ticks`. */
  isTicking: boolean;
  /** False if it needs no more until it is added again. */
  tick(): boolean;
}

/** The one timer of a shard's replication. Only partitions that wait for something are on it. */
export class Ticks {
  readonly #chore: Chore;
  readonly #due: Ticking[] = [];

  constructor(loop: Pick<ShardLoop, 'chore'>, lagMs: number) {
    this.#chore = loop.chore(lagMs / LAG_TICKS, () => {
      for (const ticking of this.#due.splice(0)) {
        ticking.isTicking = false;
        if (ticking.tick()) this.add(ticking);
      }
    });
  }

  add(ticking: Ticking): void {
    if (ticking.isTicking) return;
    ticking.isTicking = true;
    this.#due.push(ticking);
    this.#chore.schedule();
  }
}
