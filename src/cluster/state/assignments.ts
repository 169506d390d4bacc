import type { PartitionIds } from '../../shards/roles.js';
import type { ClusterChange } from './changes.js';
import { type Layout, type PackedLayout, pack } from './layout.js';

/** MessagePack takes at most five bytes for each, so an entry stays well below etcd's 1.5 MiB, also in base64. */
const MAX_NUMBERS = 200_000;

/** Lists each layout once. */
export class LayoutTable {
  readonly layouts: PackedLayout[] = [];
  numberCount = 0;
  readonly #byObject = new Map<Layout, number>();
  readonly #byContent = new Map<string, number>();

  placeOf(layout: Layout): number {
    let place = this.#byObject.get(layout);
    if (place !== undefined) return place;
    const packed = pack(layout);
    const content = packed.join();
    place = this.#byContent.get(content);
    if (place === undefined) {
      place = this.layouts.push(packed) - 1;
      this.numberCount += packed.length + 1;
      this.#byContent.set(content, place);
    }
    this.#byObject.set(layout, place);
    return place;
  }
}

/** New layouts for as many partitions as one entry holds. */
export class Assignments {
  readonly #table = new LayoutTable();
  readonly #topics: number[][] = [];
  #numberCount = 0;

  get isFull(): boolean {
    return this.#numberCount + this.#table.numberCount >= MAX_NUMBERS;
  }

  add({ streamId, topicId, partitionId }: PartitionIds, layout: Layout): void {
    let topic = this.#topics.at(-1);
    if (topic === undefined || topic[0] !== streamId || topic[1] !== topicId) {
      topic = [streamId, topicId];
      this.#topics.push(topic);
      this.#numberCount += 3;
    }
    topic.push(partitionId, this.#table.placeOf(layout));
    this.#numberCount += 2;
  }

  changes(): ClusterChange[] {
    if (this.#topics.length === 0) return [];
    return [{ type: 'assign', layouts: this.#table.layouts, topics: this.#topics }];
  }
}
