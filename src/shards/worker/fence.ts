import { BrokerError } from '../../protocol/errors.js';

export interface Claimed {
  readonly consumerKey: number;
  /** Zero, or missing, passes unchecked. */
  readonly generation: number;
}

/**
 * Keeps a partition's former owners in a group from reading and committing. Their calls may lie on one port's
 * ring while the next owner's pass on another's.
 */
export class Fence {
  readonly #maxCount: number;
  /** By consumer key, the one raised longest ago first. That one is forgotten when there are too many. */
  #generations: Map<number, number> | undefined;

  constructor(maxCount: number) {
    this.#maxCount = maxCount;
  }

  isStale({ consumerKey, generation }: Claimed): boolean {
    return generation > 0 && generation < (this.#generations?.get(consumerKey) ?? 0);
  }

  entries(): [consumerKey: number, generation: number][] {
    return [...(this.#generations ?? [])];
  }

  /** True if this call is the first of a new owner. */
  raise({ consumerKey, generation }: Claimed): boolean {
    if (!(generation > 0)) return false;
    this.#generations ??= new Map();
    const generations = this.#generations;
    if (generation <= (generations.get(consumerKey) ?? 0)) return false;
    generations.delete(consumerKey);
    if (generations.size >= this.#maxCount) generations.delete(generations.keys().next().value as number);
    generations.set(consumerKey, generation);
    return true;
  }
}

export function fencedOff(): BrokerError {
  return new BrokerError('partitionNotOwned', 'The partition has gone to another member of the group.');
}
