import type { PolledMessages } from '../../protocol/message-data.js';
import type { Scheduler } from '../../ring/scheduler.js';
import { type Cursor, followsGaps, UNREADABLE } from '../messages.js';
import type {
  FetchOutcome,
  FetchQuery,
  HeldPoll,
  Listener,
  Partition,
  PollBounds,
  PollQuery,
} from '../partitions.js';
import { Watch, type Watched } from './watcher.js';

/**
 * A ring is served in order, so whatever a fetch puts there delays every other client. Its later parts therefore
 * go in waves of about this many bytes, judged by the parts so far.
 */
const WAVE_BYTES = 512 * 1024;
const MIN_WAVE_PARTS = 8;
const MAX_WAVE_PARTS = 64;

/** What a fetch needs of a partition. */
export interface Fetchable extends Partition, Pick<Watched['partition'], 'handle' | 'watcher'> {
  /** Without `mayExceed` it neither exceeds `maxBytes` nor waits for memory. */
  poll(
    query: PollQuery,
    bounds: PollBounds,
    listener: Listener<PolledMessages>,
    mayExceed?: boolean,
  ): HeldPoll;
}

interface Target extends FetchQuery {
  readonly partition: Fetchable;
  readonly index: number;
  availableCount: number;
}

/** One read of several partitions: the shards watch them until enough has arrived, and then each is polled. */
export class Fetch implements HeldPoll {
  readonly #targets: Target[];
  readonly #totals: PollBounds;
  readonly #maxPollBytes: number;
  readonly #scheduler: Scheduler;
  #watch: Watch | undefined;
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
    if (this.#hasPlenty()) {
      await this.#read(outcomes);
      // The stats count offsets, and all of them may have been a gap.
      if (this.#isDue || this.#targets.some((target) => isNews(target, outcomes[target.index])))
        return outcomes;
      outcomes.fill(undefined);
      for (const target of this.#targets) target.availableCount = 0;
    }
    await this.#wait();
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
    const { minCount, count, waitMs } = this.#totals;
    const watch = new Watch(this.#targets, this.#isDue ? 0 : Math.min(Math.max(1, minCount), count));
    const timer = this.#isDue ? undefined : this.#scheduler.setTimeout(() => this.#endWait(), waitMs);
    this.#watch = watch;
    try {
      const counts = await watch.run();
      for (const [index, target] of this.#targets.entries())
        target.availableCount = counts[index] === UNREADABLE ? 1 : (counts[index] ?? 0);
    } finally {
      this.#scheduler.clearTimeout(timer);
    }
  }

  #endWait(): void {
    this.#isDue = true;
    this.#watch?.cancel();
  }

  async #read(outcomes: FetchOutcome[]): Promise<void> {
    let countLeft = this.#totals.count;
    const totalBytes = Math.min(this.#totals.maxBytes, this.#maxPollBytes);
    let bytesLeft = totalBytes;
    let partCount = 0;
    const read = async (target: Target, count: number, maxBytes: number, mayExceed: boolean) => {
      const outcome = await readTarget(target, count, Math.min(maxBytes, target.maxBytes), mayExceed);
      // A later part that came empty was left out, and says nothing of where its partition stands.
      if (!mayExceed && !isNews(target, outcome)) return;
      outcomes[target.index] = outcome;
      if (outcome instanceof Error) return;
      partCount += 1;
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
    while (ready.length > 0 && countLeft > 0 && bytesLeft > 0 && !this.#isCancelled) {
      const fittingCount = Math.floor((WAVE_BYTES * partCount) / (totalBytes - bytesLeft));
      const wave = planWave(
        ready,
        countLeft,
        Math.min(Math.max(MIN_WAVE_PARTS, fittingCount), MAX_WAVE_PARTS),
      );
      const shareBytes = Math.floor(bytesLeft / wave.length);
      const formerCount = countLeft;
      await Promise.all(wave.map(([target, count]) => read(target, count, shareBytes, false)));
      // Bytes or memory have run out, and further parts would be read in vain.
      if (countLeft === formerCount) return;
    }
  }
}

/** Takes targets from `ready`, each with the count to ask it for. */
function planWave(ready: Target[], totalCount: number, maxParts: number): [Target, number][] {
  const wave: [Target, number][] = [];
  for (let unplanned = totalCount; unplanned > 0 && ready.length > 0 && wave.length < maxParts; ) {
    const target = ready.shift() as Target;
    const count = Math.min(unplanned, target.availableCount);
    wave.push([target, count]);
    unplanned -= count;
  }
  return wave;
}

function isNews({ query }: Target, outcome: FetchOutcome): boolean {
  return outcome !== undefined && (outcome instanceof Error || movesReader(query, outcome));
}

/** Whether a reply has messages, or has passed a gap that its reader will follow. */
export function movesReader(cursor: Cursor, messages: PolledMessages): boolean {
  return messages.count > 0 || (followsGaps(cursor) && messages.nextOffset > cursor.value);
}

function readTarget(target: Target, count: number, maxBytes: number, mayExceed: boolean) {
  return new Promise<PolledMessages | Error>((resolve) => {
    const listener = { succeed: resolve, fail: (error: unknown) => resolve(error as Error) };
    target.partition.poll(target.query, { count, maxBytes, waitMs: 0, minCount: 0 }, listener, mayExceed);
  });
}
