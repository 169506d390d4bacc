/** Which counts of threads a sweep tries, and which it recommends. */
import type { Report } from './report.js';

export interface ThreadCounts {
  readonly shards: number;
  readonly acceptors: number;
}

export function powersOfTwoUpTo(most: number): number[] {
  const counts = [];
  for (let count = 1; count < most; count *= 2) counts.push(count);
  return [...counts, most];
}

/** Unless acceptors' counts are given, they double while each has a shard to feed and a CPU that no shard needs. */
export function countsToTry(
  shardCounts: readonly number[],
  acceptorCounts: readonly number[] | undefined,
  cpuCount: number,
): ThreadCounts[] {
  return shardCounts.flatMap((shards) => {
    const usual = [1, 2, 4, 8, 16, 32, 64].filter(
      (count) => count === 1 || count <= Math.min(shards, cpuCount - shards),
    );
    return (acceptorCounts ?? usual).map((acceptors) => ({ shards, acceptors }));
  });
}

/** More threads cost memory and wake-ups, so the fewest that come this close to the best rate win. */
const CLOSE_ENOUGH = 0.95;

const rateOf = ({ roles }: Report) => Math.min(...roles.map((role) => role.megabytesPerSecond));

/** Each case's median lap. */
export function medianLaps(lapsByCase: readonly (readonly Report[])[]): Report[] {
  return lapsByCase.flatMap(
    (laps) => laps.toSorted((a, b) => rateOf(a) - rateOf(b))[(laps.length - 1) >> 1] ?? [],
  );
}

/** One acceptor needs no thread of its own. Of as many threads, the faster wins. */
export function recommendCounts(reports: readonly Report[]): ThreadCounts {
  const best = Math.max(...reports.map(rateOf));
  const threadsOf = ({ shards, acceptors }: ThreadCounts) => shards + (acceptors > 1 ? acceptors : 0);
  return reports
    .filter((report) => rateOf(report) >= best * CLOSE_ENOUGH)
    .toSorted((a, b) => rateOf(b) - rateOf(a))
    .map(({ shards = 1, acceptors = 1 }) => ({ shards, acceptors }))
    .reduce((fewest, counts) => (threadsOf(counts) < threadsOf(fewest) ? counts : fewest));
}
