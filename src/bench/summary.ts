/** The words and figures that the terminal and the page both show. */
import type { Report } from './report.js';

export interface Run {
  readonly label: string;
  readonly report: Report;
}

const FIGURE = new Intl.NumberFormat('en', { maximumSignificantDigits: 3 });

export const figure = (value: number | undefined) => (value === undefined ? '–' : FIGURE.format(value));

export function describeRun({ plan, transport, shards, verifiedMessages }: Report): string {
  return [
    `${plan.scenario}: streams ${plan.streams}`,
    `partitions ${plan.partitions}`,
    `batches of ${plan.batchMessages} × ${plan.messageBytes} B`,
    plan.rateLimitBytesPerSecond && `limited to ${figure(plan.rateLimitBytesPerSecond / 1e6)} MB/s`,
    plan.durability,
    transport && `over ${transport}`,
    shards && `shards ${shards}`,
    `${verifiedMessages.toLocaleString('en')} messages read back intact`,
  ]
    .filter(Boolean)
    .join(', ');
}

/** A heading, then a row for each role of each run. Several runs get their rates as ratios to the first. */
export function summaryRows(runs: readonly Run[]): string[][] {
  const all = runs.flatMap(({ label, report }) => report.roles.map((role) => ({ label, report, ...role })));
  const rows = all.map((row) => {
    const first = all.find(({ role }) => role === row.role) ?? row;
    const { p50, p99, p999, max } = row.latencyMs;
    const figures = [row.megabytesPerSecond, row.messagesPerSecond, p50, p99, p999, max];
    return [
      row.label,
      `${row.actors} × ${row.role}`,
      ...[...figures, row.report.brokerCpuSecondsPerGigabyte].map(figure),
      (row.megabytesPerSecond / first.megabytesPerSecond).toFixed(2),
    ];
  });
  const heading = [
    'Run',
    'Actors',
    'MB/s',
    'Messages/s',
    'p50 ms',
    'p99 ms',
    'p99.9 ms',
    'Max ms',
    'Broker CPU s/GB',
    'MB/s ratio',
  ];
  return [heading, ...rows].map((row) => (runs.length > 1 ? row : row.slice(1, -1)));
}

/** More shards cost memory and wake-ups, so the fewest that come this close to the best rate win. */
const CLOSE_ENOUGH = 0.95;

const rateOf = ({ roles }: Report) => Math.min(...roles.map((role) => role.megabytesPerSecond));

/** Each count's median lap. */
export function medianLaps(lapsByCount: readonly (readonly Report[])[]): Report[] {
  return lapsByCount.flatMap(
    (laps) => laps.toSorted((a, b) => rateOf(a) - rateOf(b))[(laps.length - 1) >> 1] ?? [],
  );
}

export function recommendShards(reports: readonly Report[]): number {
  const best = Math.max(...reports.map(rateOf));
  return Math.min(
    ...reports.flatMap((report) => (rateOf(report) >= best * CLOSE_ENOUGH ? (report.shards ?? []) : [])),
  );
}
