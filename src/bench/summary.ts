/** The words and figures that the terminal and the page both show. */
import type { Report } from './report.js';

export interface Run {
  readonly label: string;
  readonly report: Report;
}

const FIGURE = new Intl.NumberFormat('en', { maximumSignificantDigits: 3 });

export const figure = (value: number | undefined) => (value === undefined ? '–' : FIGURE.format(value));

export function describeRun({ plan, transport, shards, acceptors, verifiedMessages }: Report): string {
  return [
    `${plan.scenario}: streams ${plan.streams}`,
    `partitions ${plan.partitions}`,
    `batches of ${plan.batchMessages} × ${plan.messageBytes} B`,
    plan.rateLimitBytesPerSecond && `limited to ${figure(plan.rateLimitBytesPerSecond / 1e6)} MB/s`,
    plan.durability,
    transport && `over ${transport}`,
    shards && `shards ${shards}`,
    acceptors && `acceptors ${acceptors}`,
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
