import { count, latency, plural, rate, size, uptime } from '../../lib/format.js';
import { useResource } from '../../lib/use-resource.js';
import { Chart, type ChartProps } from '../../ui/chart.js';
import { Facts, Page } from '../../ui/layout.js';
import { Empty, Loaded } from '../../ui/states.js';
import { Acceptors } from './acceptors.js';
import { type Measures, type Sample, sample } from './history.js';
import { Shards } from './shards.js';

const SAMPLE_MS = 1000;
const IN_SECONDS = { format: latency, leastTop: 0.0001 };

const CHARTS: [Omit<ChartProps, 'times' | 'series'>, Record<string, keyof Measures>][] = [
  [
    { title: 'Messages per second', format: rate, leastTop: 4 },
    { In: 'messagesIn', Out: 'messagesOut' },
  ],
  [
    { title: 'Bytes per second', format: size, leastTop: 1024, isBytes: true },
    { In: 'bytesIn', Out: 'bytesOut' },
  ],
  [
    { title: 'Send latency', ...IN_SECONDS },
    { p50: 'sendMedian', p99: 'sendTail' },
  ],
  [
    { title: 'Poll latency', ...IN_SECONDS },
    { p50: 'pollMedian', p99: 'pollTail' },
  ],
];

/** More digits than these would not fit in a tile. */
const total = (value: number) => (value < 1e8 ? count(value) : rate(value));

function Totals({ snapshot: { totals, disk, groups, memoryBytes, shards } }: Sample) {
  const lag = groups.reduce((sum, group) => sum + group.lag, 0);
  return (
    <Facts
      look="tiles"
      facts={[
        ['Messages', total(totals.messages), `in ${plural(totals.partitions, 'partition')}`],
        ['Stored', size(disk.storedBytes), `${size(disk.freeBytes)} free`],
        ['Topics', count(totals.topics), `in ${plural(totals.streams, 'stream')}`],
        ['Lag', total(lag), `of ${plural(totals.groups, 'group')}`],
        // The request for the snapshot is a client too.
        ['Clients', count(Math.max(0, totals.clients - 1)), plural(totals.users, 'user')],
        ['Memory', size(memoryBytes), plural(shards.length, 'shard')],
      ]}
    />
  );
}

function Activity({ current }: { current: Sample }) {
  if (!current.snapshot.isCounting) {
    return (
      <Empty icon="overview" title="Counting is switched off">
        Set <code>metrics.counting = true</code> to see throughput, latency and the load of each thread.
      </Empty>
    );
  }
  return (
    <>
      <div class="charts">
        {CHARTS.map(([chart, lines]) => (
          <Chart
            key={chart.title}
            {...chart}
            times={current.times}
            series={Object.entries(lines).map(([label, name]) => [label, current.valuesOf(name)])}
          />
        ))}
      </div>
      <Acceptors sample={current} />
      <Shards sample={current} />
    </>
  );
}

export function Overview() {
  const latest = useResource('overview', sample, SAMPLE_MS);
  return (
    <Page
      title="Overview"
      actions={latest.data && <span class="muted">Up for {uptime(latest.data.snapshot.uptimeSeconds)}</span>}
    >
      <Loaded from={latest}>
        {(current) => (
          <>
            <Totals {...current} />
            <Activity current={current} />
          </>
        )}
      </Loaded>
    </Page>
  );
}
