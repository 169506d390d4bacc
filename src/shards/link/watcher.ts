import { putWatch, RequestKind, UNREADABLE } from '../messages.js';
import type { HeldPoll, Listener, PollQuery } from '../partitions.js';
import type { ShardLink } from './link.js';

export const ANSWERED: HeldPoll = { cancel() {} };

export interface Watched {
  /** Its handle is the one that its watcher knows it by. */
  readonly partition: { readonly handle: number; readonly watcher: Watcher };
  readonly query: PollQuery;
}

/** What can wait for messages in several partitions at once: a shard, or the node that leads them. */
export interface Watcher {
  /**
   * Succeeds with how many messages each cursor has ahead of it, or `UNREADABLE`: once they have `minCount` in all, or
   * when it is cancelled.
   */
  watch(cursors: readonly Watched[], minCount: number, listener: Listener<number[]>): HeldPoll;
}

class ShardWatcher implements Watcher {
  readonly #link: ShardLink;

  constructor(link: ShardLink) {
    this.#link = link;
  }

  watch(cursors: readonly Watched[], minCount: number, listener: Listener<number[]>): HeldPoll {
    const link = this.#link;
    let isWaiting = true;
    const answered = () => {
      isWaiting = false;
      link.countHeld(-1);
      return listener;
    };
    link.countHeld(1);
    const call = link.register<number[]>({
      succeed: (counts) => answered().succeed(counts),
      fail: (error) => answered().fail(error),
    });
    putWatch(link.out, call, minCount, cursors);
    link.sent();
    return {
      cancel() {
        if (isWaiting) link.tell(RequestKind.endWait, call);
        isWaiting = false;
      },
    };
  }
}

const watchers = new WeakMap<ShardLink, Watcher>();

export function watcherOf(link: ShardLink): Watcher {
  const watcher = watchers.get(link) ?? new ShardWatcher(link);
  watchers.set(link, watcher);
  return watcher;
}

/** One watch over cursors that may have different watchers. With a `minCount` of zero it only counts. */
export class Watch implements HeldPoll {
  readonly #cursors: readonly Watched[];
  readonly #counts: number[];
  readonly #waits: HeldPoll[] = [];
  #minCount: number;

  constructor(cursors: readonly Watched[], minCount: number) {
    this.#cursors = cursors;
    this.#counts = cursors.map(() => 0);
    this.#minCount = minCount;
  }

  /** A failure is news that the client should not have to wait for, so `UNREADABLE` ends it. */
  async run(): Promise<number[]> {
    const counts = this.#counts;
    do await this.#watch(this.#minCount - sumOf(counts));
    while (sumOf(counts) < this.#minCount && !counts.includes(UNREADABLE));
    return counts;
  }

  cancel(): void {
    this.#minCount = 0;
    this.#endWaits();
  }

  async #watch(missingCount: number): Promise<void> {
    const byWatcher = new Map<Watcher, number[]>();
    for (const [index, { partition }] of this.#cursors.entries()) {
      const { watcher } = partition;
      if (!byWatcher.get(watcher)?.push(index)) byWatcher.set(watcher, [index]);
    }
    // The total cannot be reached before at least one watcher has its share of what is missing.
    const share = Math.ceil(missingCount / byWatcher.size);
    const answers = [...byWatcher].map(async ([watcher, indexes]) => {
      const cursors = indexes.map((index) => this.#cursors[index] as Watched);
      const minCount = share > 0 ? share + sumOf(indexes.map((index) => this.#counts[index] as number)) : 0;
      const counts = await new Promise<number[]>((succeed, fail) => {
        this.#waits.push(watcher.watch(cursors, minCount, { succeed, fail }));
      }).finally(() => share > 0 && this.#endWaits());
      for (const [place, index] of indexes.entries()) this.#counts[index] = counts[place] ?? 0;
    });
    await Promise.all(answers);
  }

  #endWaits(): void {
    for (const wait of this.#waits.splice(0)) wait.cancel();
  }
}

function sumOf(counts: readonly number[]): number {
  return counts.reduce((sum, count) => sum + count, 0);
}
