import type { PolledMessages } from '../../protocol/message-data.js';
import type { Scheduler } from '../../ring/scheduler.js';
import { RequestKind, UNREADABLE } from '../messages.js';
import type { FetchOutcome, FetchQuery, HeldPoll, PollBounds } from '../partitions.js';
import type { ShardLink } from './link.js';
import type { RemotePartition } from './remote-partition.js';

interface Target extends FetchQuery {
  readonly partition: RemotePartition;
  readonly index: number;
  availableCount: number;
}

/** One read of several partitions: the shards watch them until enough has arrived, and then each is polled. */
export class Fetch implements HeldPoll {
  readonly #targets: Target[];
  readonly #totals: PollBounds;
  readonly #maxPollBytes: number;
  readonly #scheduler: Scheduler;
  readonly #watches = new Map<ShardLink, number>();
  #isDue: boolean;
  #isCancelled = false;

  constructor(
    queries: readonly FetchQuery[],
    totals: PollBounds,
    maxPollBytes: number,
    turn: number,
    scheduler: Scheduler,
  ) {
    const targets = queries.map(
      ({ partition, query, maxBytes }, index) =>
        ({ partition, query, maxBytes, index, availableCount: 0 }) as Target,
    );
    // Starting with another partition each time keeps a busy one from crowding out the rest.
    const first = turn % Math.max(1, targets.length);
    this.#targets = [...targets.slice(first), ...targets.slice(0, first)];
    this.#totals = totals;
    this.#maxPollBytes = maxPollBytes;
    this.#scheduler = scheduler;
    this.#isDue = totals.waitMs <= 0;
  }

  get clientId(): number | undefined {
    return this.#targets[0]?.query.clientId;
  }

  /** What has been read by then is still returned. */
  cancel(): void {
    this.#isCancelled = true;
    this.#endWait();
  }

  async run(): Promise<FetchOutcome[]> {
    const outcomes: FetchOutcome[] = this.#targets.map(() => undefined);
    if (!this.#hasPlenty()) await this.#wait();
    if (!this.#isCancelled) await this.#read(outcomes);
    return outcomes;
  }

  /** The shared stats often show that the whole count is there, which saves asking the shards. */
  #hasPlenty(): boolean {
    let totalCount = 0;
    for (const target of this.#targets) {
      const { partition, query } = target;
      if (query.strategy !== 'offset') continue;
      target.availableCount = Math.max(
        0,
        partition.nextOffset - Math.max(query.value, partition.firstOffset),
      );
      totalCount += target.availableCount;
      if (totalCount >= this.#totals.count) return true;
    }
    for (const target of this.#targets) target.availableCount = 0;
    return false;
  }

  async #wait(): Promise<void> {
    const byLink = new Map<ShardLink, Target[]>();
    for (const target of this.#targets) {
      const { link } = target.partition;
      if (!byLink.get(link)?.push(target)) byLink.set(link, [target]);
    }
    const minCount = Math.min(Math.max(1, this.#totals.minCount), this.#totals.count);
    const timer = this.#isDue
      ? undefined
      : this.#scheduler.setTimeout(() => this.#endWait(), this.#totals.waitMs);
    try {
      do {
        // The total cannot be reached before at least one shard has its share of what is missing.
        const share = Math.ceil((minCount - availableIn(this.#targets)) / byLink.size);
        await Promise.all([...byLink].map(([link, targets]) => this.#watch(link, targets, share)));
      } while (!this.#isDue && availableIn(this.#targets) < minCount);
    } finally {
      this.#scheduler.clearTimeout(timer);
    }
  }

  #watch(link: ShardLink, targets: readonly Target[], moreCount: number): Promise<void> {
    const minCount = this.#isDue ? 0 : availableIn(targets) + moreCount;
    const cursors = targets.map(
      ({ partition: { handle }, query: { strategy, value, consumerKey, generation } }) => ({
        handle,
        strategy,
        value,
        consumerKey,
        generation,
      }),
    );
    return new Promise((resolve, reject) => {
      const answered = () => {
        link.countHeld(-1);
        this.#watches.delete(link);
        this.#endWatches();
      };
      const succeed = (counts: number[]) => {
        answered();
        // A failure is news that the client should not have to wait for.
        this.#isDue ||= counts.includes(UNREADABLE);
        for (const [index, target] of targets.entries())
          target.availableCount = counts[index] === UNREADABLE ? 1 : (counts[index] ?? 0);
        resolve();
      };
      const fail = (error: unknown) => {
        answered();
        reject(error);
      };
      link.countHeld(1);
      this.#watches.set(link, link.begin({ action: 'watch', minCount, cursors }, { succeed, fail }));
    });
  }

  #endWait(): void {
    this.#isDue = true;
    this.#endWatches();
  }

  #endWatches(): void {
    for (const [link, call] of this.#watches) link.tell(RequestKind.endWait, call);
    this.#watches.clear();
  }

  async #read(outcomes: FetchOutcome[]): Promise<void> {
    let countLeft = this.#totals.count;
    let bytesLeft = Math.min(this.#totals.maxBytes, this.#maxPollBytes);
    const read = async (target: Target, count: number, maxBytes: number, mayExceed: boolean) => {
      const outcome = await readTarget(target, count, Math.min(maxBytes, target.maxBytes), mayExceed);
      // A later part that came empty was left out, and says nothing of where its partition stands.
      if (!mayExceed && !(outcome instanceof Error) && outcome.count === 0) return;
      outcomes[target.index] = outcome;
      if (outcome instanceof Error) return;
      countLeft -= outcome.count;
      bytesLeft -= outcome.endAt - outcome.startAt;
    };

    const ready = this.#targets.filter((target) => target.availableCount > 0);
    // Only the very first message may exceed the bytes, so the others wait to learn what is left. And only
    // the first part may wait for memory, since the fetch holds none until then.
    while (ready.length > 0 && countLeft === this.#totals.count && countLeft > 0) {
      await read(ready.shift() as Target, countLeft, bytesLeft, true);
      if (this.#isCancelled) return;
    }
    const plan: [Target, number][] = [];
    for (let unplanned = countLeft; unplanned > 0 && bytesLeft > 0 && ready.length > 0; ) {
      const target = ready.shift() as Target;
      const count = Math.min(unplanned, target.availableCount);
      plan.push([target, count]);
      unplanned -= count;
    }
    const shareBytes = Math.floor(bytesLeft / plan.length);
    await Promise.all(plan.map(([target, count]) => read(target, count, shareBytes, false)));
  }
}

function availableIn(targets: readonly Target[]): number {
  return targets.reduce((sum, target) => sum + target.availableCount, 0);
}

function readTarget(target: Target, count: number, maxBytes: number, mayExceed: boolean) {
  return new Promise<PolledMessages | Error>((resolve) => {
    const listener = { succeed: resolve, fail: (error: unknown) => resolve(error as Error) };
    target.partition.poll(target.query, { count, maxBytes, waitMs: 0, minCount: 0 }, listener, mayExceed);
  });
}
