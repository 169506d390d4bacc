import { performance } from 'node:perf_hooks';

const REST_FACTOR = 10;
const MAX_REST_MS = 60_000;

/** Shares one run of `work` among all who ask, and then its result for ten times as long as it took. */
export function paced<Result>(work: () => Promise<Result>, minRestMs = 0): () => Promise<Result> {
  let latest: Promise<Result> | undefined;
  let freshUntilMs = 0;
  return () => {
    const startedAtMs = performance.now();
    if (latest && startedAtMs < freshUntilMs) return latest;
    freshUntilMs = Infinity;
    latest = work().finally(() => {
      const nowMs = performance.now();
      freshUntilMs = nowMs + Math.max(minRestMs, Math.min(MAX_REST_MS, REST_FACTOR * (nowMs - startedAtMs)));
    });
    return latest;
  };
}
