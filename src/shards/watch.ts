import type { ShardContext, Wait } from './context.js';
import type { Cursor } from './messages.js';
import type { OpenPartition } from './open-partition.js';

/** Stands for a partition that is busy or gone: a poll will tell what it has, or why not. */
const UNKNOWN_COUNT = 1;

export interface Watched {
  readonly partition: OpenPartition | undefined;
  readonly cursor: Cursor;
}

/** Waits on several of a shard's partitions until they have enough for a fetch. */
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
    for (const { partition } of this.#watched) partition?.appender.write();
    for (const { partition } of this.#watched) partition?.watchers.add(this.#check);
    this.#shard.waits.set(this.#call, this);
    this.#check();
  }

  end(): void {
    this.#minCount = 0;
    this.#check();
  }

  readonly #check = (): void => {
    const counts = this.#watched.map(({ partition, cursor }) =>
      partition === undefined || partition.isClosed ? UNKNOWN_COUNT : partition.lane.countAhead(cursor),
    );
    if (counts.reduce((sum, count) => sum + count, 0) < this.#minCount) return;
    for (const { partition } of this.#watched) partition?.watchers.delete(this.#check);
    this.#shard.waits.delete(this.#call);
    this.#shard.responder.value(this.#call, counts);
  };
}
