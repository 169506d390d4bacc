import type { FeatureHost, Sample } from '../core/feature.js';
import type { ConnectorStatus, StatusBoard } from './status.js';

const COUNTERS = [
  ['delivered', 'delivered', 'Records that a connector has delivered.'],
  ['filtered', 'filtered', 'Records that its transforms dropped, and tombstones that a sink left out.'],
  ['deadLettered', 'dead_letters', 'Records that went to its dead-letter topic.'],
  ['retries', 'retries', 'Failures after which it tried again.'],
  ['restarts', 'restarts', 'Times that its thread or process was replaced.'],
  ['rewinds', 'rewinds', "Times that it went back with the broker's history."],
  ['skipped', 'skipped', 'Messages that retention or a purge took before a sink read them.'],
] as const;

export function addConnectorMetrics(host: FeatureHost, board: StatusBoard): void {
  const labels = ['connector', 'kind', 'runner'];
  const sample = (value: number, { name, kind, runner }: ConnectorStatus): Sample => [
    value,
    name,
    kind,
    runner,
  ];
  host.addMetric({
    name: 'galgo_connector_up',
    help: 'One while a connector runs or stands by, and otherwise zero.',
    type: 'gauge',
    labels,
    read: () =>
      board.list().map((row) => sample(Number(row.state === 'running' || row.state === 'standby'), row)),
  });
  host.addMetric({
    name: 'galgo_connector_lag',
    help: 'What a connector has yet to read.',
    type: 'gauge',
    labels: [...labels, 'unit'],
    read: () =>
      board
        .list()
        .flatMap((row): Sample[] => (row.lag === null ? [] : [[...sample(row.lag, row), row.lagUnit]])),
  });
  for (const [key, name, help] of COUNTERS) {
    const read = () => board.list().map((row) => sample(row[key], row));
    host.addMetric({ name: `galgo_connector_${name}_total`, help, type: 'counter', labels, read });
  }
}
