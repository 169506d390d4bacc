import type { Marked, SegmentFile } from './tasks.js';

/** Rewriting a segment this small costs less than keeping its file. */
const SMALL_BYTES = 1 << 20;
/** What a run's segments may add up to. However wrong the estimates are, positions stay within 32 bits. */
const MAX_RUN_BYTES = 2 ** 31;

export type MarkedSegment = SegmentFile & Marked;

export interface RunLimits {
  readonly segmentBytes: number;
  /** Whole segments expire, so messages that lie further apart must not share one. In microseconds. */
  readonly maxTimeSpan: number;
}

function keptBytes({ sizeBytes, messageCount, removableCount }: MarkedSegment): number {
  return sizeBytes * (1 - removableCount / Math.max(1, messageCount));
}

/**
 * The runs of neighbours that each become one file, oldest first. A segment that loses nothing joins only newer ones
 * of at least half its size, so that each byte is merged a logarithmic number of times.
 */
export function planRuns<Segment extends MarkedSegment>(
  segments: readonly Segment[],
  limits: RunLimits,
): Segment[][] {
  const runs: Segment[][] = [];
  let run: Segment[] | undefined;
  let inputBytes = 0;
  let outputBytes = 0;
  for (const segment of segments.toReversed()) {
    if (segment.fault !== undefined) {
      run = undefined;
      continue;
    }
    const joins =
      (segment.removableCount > 0 || segment.sizeBytes <= Math.max(SMALL_BYTES, 2 * outputBytes)) &&
      outputBytes + keptBytes(segment) <= limits.segmentBytes &&
      inputBytes + segment.sizeBytes <= MAX_RUN_BYTES &&
      (run?.[0]?.lastTimestamp ?? 0) - segment.firstTimestamp <= limits.maxTimeSpan;
    if (run === undefined || !joins) {
      run = [];
      runs.push(run);
      inputBytes = 0;
      outputBytes = 0;
    }
    run.push(segment);
    inputBytes += segment.sizeBytes;
    outputBytes += keptBytes(segment);
  }
  return runs
    .filter((members) => members.length > 1 || members.some(({ removableCount }) => removableCount > 0))
    .map((members) => members.reverse())
    .reverse();
}
