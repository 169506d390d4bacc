import { type Cursor, UNREADABLE } from '../messages.js';
import type { ShardContext, Wait } from './context.js';
import type { OwnedPartition } from './owned-partition.js';

export interface Watched {
  readonly partition: OwnedPartition | undefined;
  readonly cursor: Cursor;
}

/** Waits on several of a shard's partitions until they have enough for a fetch, or one of them cannot be read. */
export class Watch implements Wait {
  readonly #shard: ShardContext;
  readonly #call: number;
  readonly #watched: readonly Watched[];
  #minCount: number;

  constructor(shard: ShardContext, call: number, watched: readonly Watched[], minCount: number) {
    this.#shard = shard;
    this.#call = call;
    this.#watched = watched;
    this.#minCount = minCount;
  }

  begin(): void {
    for (const { partition } of this.#watched) partition?.writeAdmitted();
    for (const { partition } of this.#watched) partition?.watchers.add(this.#check);
    this.#shard.waits.set(this.#call, this);
    this.#check();
  }

  end(): void {
    this.#minCount = 0;
    this.#check();
  }

  readonly #check = (): void => {
    const counts = this.#watched.map(({ partition, cursor }) => {
      const count = partition?.countAhead(cursor) ?? UNREADABLE;
      // A write may be waiting there, which a poll would see.
      return count === 0 && this.#minCount === 0 && partition?.isBusy ? 1 : count;
    });
    const totalCount = counts.reduce((sum, count) => sum + count, 0);
    if (totalCount < this.#minCount && !counts.includes(UNREADABLE)) return;
    for (const { partition } of this.#watched) partition?.watchers.delete(this.#check);
    this.#shard.waits.delete(this.#call);
    this.#shard.responder.value(this.#call, counts);
  };
}
