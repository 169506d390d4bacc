/** The last five minutes, as this tab saw them. */
import type { MetricsSnapshot } from '../../../../src/metrics/snapshot.js';
import { getSnapshot } from '../../api/lookups.js';
import { Interval } from './rates.js';

const KEPT_SECONDS = 300;
/** Threads' figures are averaged over this many snapshots. */
const AVERAGED = 10;
/** A longer wait between snapshots is a gap in the charts, and a shorter one too noisy. */
const STEP_SECONDS = { least: 0.5, most: 10 };

const measure = (interval: Interval) => ({
  messagesIn: interval.rate('appendedMessages'),
  messagesOut: interval.rate('polledMessages'),
  bytesIn: interval.rate('appendedBytes'),
  bytesOut: interval.rate('polledBytes'),
  sendMedian: interval.percentile('sendLatency', 0.5),
  sendTail: interval.percentile('sendLatency', 0.99),
  pollMedian: interval.percentile('pollLatency', 0.5),
  pollTail: interval.percentile('pollLatency', 0.99),
});
export type Measures = ReturnType<typeof measure>;

let recent: MetricsSnapshot[] = [];
let points: { atSeconds: number; measures?: Measures }[] = [];

function record(snapshot: MetricsSnapshot): void {
  const last = recent.at(-1);
  const interval = last?.startedAt === snapshot.startedAt ? new Interval(last, snapshot) : undefined;
  if (interval && interval.seconds < STEP_SECONDS.least) return;
  const measures = interval && interval.seconds <= STEP_SECONDS.most ? measure(interval) : undefined;
  const atSeconds = Date.now() / 1000;
  recent = [...(measures ? recent.slice(-AVERAGED) : []), snapshot];
  points = points.filter(
    (point) => point.atSeconds < atSeconds && point.atSeconds > atSeconds - KEPT_SECONDS,
  );
  points.push({ atSeconds, measures });
}

export async function sample() {
  const snapshot = await getSnapshot();
  record(snapshot);
  const seen = points;
  return {
    snapshot,
    lately: new Interval(recent[0] ?? snapshot, snapshot),
    times: seen.map(({ atSeconds }) => atSeconds),
    valuesOf: (name: keyof Measures) => seen.map(({ measures }) => measures?.[name] ?? null),
  };
}
export type Sample = Awaited<ReturnType<typeof sample>>;
