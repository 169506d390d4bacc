/** Rates and percentiles, from the difference of two snapshots of the broker's counters. */
import type { MetricsSnapshot } from '../../../../src/metrics/snapshot.js';

type Shard = MetricsSnapshot['shards'][number];
type Counter = { [Key in keyof Shard]: Shard[Key] extends number ? Key : never }[keyof Shard];

export class Interval {
  readonly #before: MetricsSnapshot;
  readonly #after: MetricsSnapshot;
  readonly seconds: number;

  constructor(before: MetricsSnapshot, after: MetricsSnapshot) {
    this.#before = before;
    this.#after = after;
    this.seconds = after.uptimeSeconds - before.uptimeSeconds;
  }

  #growth(read: (shard: Shard) => number, only?: number): number {
    const sum = ({ shards }: MetricsSnapshot) =>
      shards.reduce((all, each) => (only === undefined || only === each.shard ? all + read(each) : all), 0);
    return Math.max(0, sum(this.#after) - sum(this.#before));
  }

  /** For each second, in one shard or in all. */
  rate(counter: Counter, shard?: number): number {
    return this.seconds > 0 ? this.#growth((each) => each[counter], shard) / this.seconds : 0;
  }

  /** The share of its time that an acceptor or the coordinator worked. */
  busy(thread: string): number {
    const busySeconds = ({ acceptors, coordinator }: MetricsSnapshot) =>
      [coordinator, ...acceptors].find((each) => each?.thread === thread)?.busySeconds ?? 0;
    return this.seconds > 0 ? (busySeconds(this.#after) - busySeconds(this.#before)) / this.seconds : 0;
  }

  /** In seconds, placed evenly within its bucket. Null if nothing happened. */
  percentile(histogram: 'sendLatency' | 'pollLatency', share: number): number | null {
    const bounds = this.#after.bucketBoundsSeconds;
    const counts = [...bounds, Infinity].map((_, at) =>
      this.#growth((each) => each[histogram].counts[at] ?? 0),
    );
    let rank = share * counts.reduce((all, count) => all + count, 0);
    for (const [at, count] of counts.entries()) {
      const lower = bounds[at - 1] ?? 0;
      if (count > 0 && rank <= count) return lower + ((bounds[at] ?? lower) - lower) * (rank / count);
      rank -= count;
    }
    return null;
  }
}
