import { type Cursor, UNREADABLE } from '../messages.js';

/** A partition, as a read that waits for its messages sees it. */
export interface Watchable {
  readonly heldReads: Set<HeldRead>;
  countAhead(cursor: Cursor): number;
}

export interface Watched {
  readonly partition: Watchable;
  readonly cursor: Cursor;
}

/** A poll or a fetch that waits until its partitions have enough messages, or one of them cannot be read. */
export class HeldRead {
  readonly #watched: readonly Watched[];
  readonly #minCount: number;
  #wake: ((isDue: boolean) => void) | undefined;

  /** `wake` is called once. `isDue` says that the wait was ended, whatever there is to read. */
  constructor(watched: readonly Watched[], minCount: number, wake: (isDue: boolean) => void) {
    this.#watched = watched;
    this.#minCount = minCount;
    this.#wake = wake;
    for (const { partition } of watched) partition.heldReads.add(this);
  }

  check(): void {
    let totalCount = 0;
    for (const { partition, cursor } of this.#watched) {
      const count = partition.countAhead(cursor);
      totalCount += count === UNREADABLE ? Infinity : count;
    }
    if (totalCount >= this.#minCount) this.#finish(this.#minCount === 0);
  }

  end(): void {
    this.#finish(true);
  }

  #finish(isDue: boolean): void {
    const wake = this.#wake;
    this.#wake = undefined;
    for (const { partition } of this.#watched) partition.heldReads.delete(this);
    wake?.(isDue);
  }
}

/** Call it after each change that a waiting reader could care about. */
export function checkHeldReads({ heldReads }: Watchable): void {
  // A copy, as a poll that wakes may be held again.
  if (heldReads.size > 0) for (const read of [...heldReads]) read.check();
}
