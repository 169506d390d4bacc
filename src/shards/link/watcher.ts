import { putWatch, RequestKind } from '../messages.js';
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
   * when it is cancelled, or sooner if it may be that they have.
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

/**
 * One watch over cursors that may have different watchers. `moreCount` messages cannot have come before at least one
 * watcher has its share of them, so it is answered when the first is. `knownCounts` are those of the last answer.
 */
export function watchAll(
  cursors: readonly Watched[],
  moreCount: number,
  listener: Listener<number[]>,
  knownCounts: readonly number[] = [],
): HeldPoll {
  const byWatcher = new Map<Watcher, number[]>();
  for (const [index, { partition }] of cursors.entries()) {
    const { watcher } = partition;
    if (!byWatcher.get(watcher)?.push(index)) byWatcher.set(watcher, [index]);
  }
  const counts = cursors.map(() => 0);
  const waits: HeldPoll[] = [];
  const cancel = () => {
    // One that waits for no messages is answered soon enough, and with more truth.
    if (moreCount > 0) for (const wait of waits.splice(0)) wait.cancel();
  };
  const answers = [...byWatcher].map(async ([watcher, indexes]) => {
    const knownCount = indexes.reduce((sum, index) => sum + (knownCounts[index] ?? 0), 0);
    const minCount = moreCount > 0 ? knownCount + Math.ceil(moreCount / byWatcher.size) : 0;
    const own = indexes.map((index) => cursors[index] as Watched);
    const answer = await new Promise<number[]>((succeed, fail) => {
      waits.push(watcher.watch(own, minCount, { succeed, fail }));
    }).finally(cancel);
    for (const [place, index] of indexes.entries()) counts[index] = answer[place] ?? 0;
  });
  Promise.all(answers).then(
    () => listener.succeed(counts),
    (error) => listener.fail(error),
  );
  return { cancel };
}
