import type { Reads } from '../../shards/partitions.js';
import { refreshFigures } from '../figures.js';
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

/** In a cluster every node shrinks its own copies, by the sizes that the leaders report. */
export class SizeCaps {
  readonly #partitions: Pick<Reads, 'refresh'>;
  readonly #archives: boolean;
  readonly #shrinking = new Set<LivePartition>();

  constructor(partitions: Pick<Reads, 'refresh'>, archives: boolean) {
    this.#archives = archives;
    this.#partitions = partitions;
  }

  /** Call it at each retention interval. */
  enforce(topics: readonly LiveTopic[]): void {
    for (const topic of topics) {
      if (maxTopicBytes(topic.entry.options) === Infinity) continue;
      const refreshing = refreshFigures(this.#partitions, [topic]);
      if (refreshing === undefined) this.#enforce(topic);
      // An old size that is too large would make the others give up messages for nothing.
      else void refreshing.then((isFresh) => isFresh && this.#enforce(topic));
    }
  }

  #enforce({ entry, partitions }: LiveTopic): void {
    const shareBytes = fairShareBytes(
      // Each copy goes to the archive by itself, so this node's may be the larger. Shrinking then loses no message.
      partitions.map(({ log }) => Math.max(log.sizeBytes, this.#archives ? (log.local?.sizeBytes ?? 0) : 0)),
      maxTopicBytes(entry.options),
    );
    for (const partition of partitions) {
      const copy = partition.log.local ?? partition.log;
      if (copy.sizeBytes <= shareBytes || this.#shrinking.has(partition)) continue;
      this.#shrinking.add(partition);
      // The shard logs what its disk refuses, and the next interval tries again.
      const done = () => this.#shrinking.delete(partition);
      copy.shrinkTo(shareBytes).then(done, done);
    }
  }
}
