import type { LivePartition, LiveTopic } from './live-topic.js';
import { maxTopicBytes } from './options.js';

/**
 * The size to which the largest partitions must shrink for all to fit in `capBytes`, or `Infinity` if they do.
 * So a busy partition may use what the others leave, and never pushes a quiet one's messages out.
 */
function fairShareBytes(sizes: readonly number[], capBytes: number): number {
  let leftBytes = capBytes;
  for (const [index, sizeBytes] of sizes.toSorted((left, right) => left - right).entries()) {
    const shareBytes = Math.floor(leftBytes / (sizes.length - index));
    if (sizeBytes > shareBytes) return shareBytes;
    leftBytes -= sizeBytes;
  }
  return Infinity;
}

export class SizeCaps {
  readonly #shrinking = new Set<LivePartition>();

  /** Call it at each retention interval. */
  enforce(topics: readonly LiveTopic[]): void {
    for (const { entry, partitions } of topics) {
      const capBytes = maxTopicBytes(entry.options);
      if (capBytes === Infinity) continue;
      const shareBytes = fairShareBytes(
        partitions.map(({ log }) => log.sizeBytes),
        capBytes,
      );
      for (const partition of partitions) {
        if (partition.log.sizeBytes <= shareBytes || this.#shrinking.has(partition)) continue;
        this.#shrinking.add(partition);
        // The shard logs what its disk refuses, and the next interval tries again.
        const done = () => this.#shrinking.delete(partition);
        partition.log.shrinkTo(shareBytes).then(done, done);
      }
    }
  }
}
