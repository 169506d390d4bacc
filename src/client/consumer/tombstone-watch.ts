import type { PartitionPosition } from '../../protocol/epochs.js';

type Horizons = Pick<PartitionPosition, 'tombstoneHorizon' | 'cleanedBelow'>;

/** Finds out whether compaction has dropped a tombstone that a reader has not read, though it read what that deleted. */
export class TombstoneWatch {
  mayHaveMissed = false;
  /** As the broker last told it. */
  horizon = 0;
  /** What the tombstones below it delete was gone before the reader began. */
  #harmlessBelow: number | undefined;
  /** The first offset that a fetch may have passed over since the broker was last asked. */
  #firstGapOffset = Infinity;

  passedGapFrom(offset: number): void {
    this.#firstGapOffset = Math.min(this.#firstGapOffset, offset);
  }

  /** The first call comes before the first fetch. */
  follow({ tombstoneHorizon: horizon = 0, cleanedBelow = 0 }: Horizons, fetchOffset: number): void {
    // A gap is asked about before its fetch moves the offset, and that fetch may hold values that have gone since.
    const hasReadNothing = fetchOffset === 0 && this.#firstGapOffset === Infinity;
    if (this.#harmlessBelow === undefined || hasReadNothing) {
      this.#harmlessBelow = cleanedBelow;
    } else if (horizon !== this.horizon) {
      const unreadFrom = Math.min(fetchOffset, this.#firstGapOffset);
      this.mayHaveMissed ||= horizon > Math.max(this.#harmlessBelow, unreadFrom);
    }
    this.horizon = horizon;
    this.#firstGapOffset = Infinity;
  }
}
