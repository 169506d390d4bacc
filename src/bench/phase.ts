/** Starts actors together on the pool's threads, watches them, and sums up each role. */
import { setTimeout as sleep } from 'node:timers/promises';
import { build, decodeFromCompressedBase64 } from 'hdr-histogram-js';
import type { Piscina } from 'piscina';
import type { ActorResult, Task, TaskResult } from './actors.js';
import { Board } from './board.js';
import { clockMs } from './payloads.js';
import type { Actor, Plan, Role } from './plan.js';
import type { RoleReport } from './report.js';

export interface PhaseSetup extends Pick<Task, 'plan' | 'connection' | 'topics'> {
  readonly pool: Piscina<Task, TaskResult>;
  readonly signal: AbortSignal | undefined;
  readonly cpuSeconds: (() => Promise<number>) | undefined;
}

export interface Phase {
  readonly actors: readonly Actor[];
  /** The role that the rate limit holds back. */
  readonly pacedRole: Role | undefined;
  /** Of the phase before. */
  readonly earlier: readonly ActorResult[];
  /** Every actor has logged in, and none has begun. */
  onStart?(): void;
  onProgress(fraction: number): void;
}

export interface PhaseResult {
  readonly actors: readonly ActorResult[];
  readonly roles: RoleReport[];
  readonly cpuSeconds: number | undefined;
}

interface Sample {
  readonly atMs: number;
  readonly moved: ReadonlyMap<Role, number>;
}

const SAMPLE_MS = 100;
const MAX_SAMPLES = 1000;
const PERCENTILES = [0, 25, 50, 75, 90, 95, 99, 99.5, 99.9, 99.95, 99.99];

function summarise(
  role: Role,
  plan: Plan,
  results: readonly TaskResult[],
  startMs: number,
  earliestEndMs: number,
  samples: readonly Sample[],
): RoleReport {
  const actors = results.flatMap((result) => result.actors).filter(({ actor }) => actor.role === role);
  const latencies = build({ numberOfSignificantValueDigits: 3 });
  for (const [owner, encoded] of results.flatMap((result) => result.latencies)) {
    if (owner === role) latencies.add(decodeFromCompressedBase64(encoded));
  }
  const msAt = (percentile: number) => latencies.getValueAtPercentile(percentile) / 1000;
  const messages = actors.reduce((sum, { written, read }) => sum + ((written ?? read)?.messages ?? 0), 0);
  const endMs = Math.max(earliestEndMs, ...actors.map((actor) => actor.endMs));
  const rate = (count: number, ms: number) => (count * plan.messageBytes) / 1000 / ms;
  const marks = [
    { atMs: startMs, count: 0 },
    // A last interval that is very short would show only noise.
    ...samples
      .filter(({ atMs }) => atMs < endMs - SAMPLE_MS / 2)
      .map(({ atMs, moved }) => ({ atMs, count: moved.get(role) ?? 0 })),
    { atMs: endMs, count: messages },
  ];
  return {
    role,
    actors: actors.length,
    messages,
    seconds: (endMs - startMs) / 1000,
    messagesPerSecond: (messages * 1000) / (endMs - startMs),
    megabytesPerSecond: rate(messages, endMs - startMs),
    latencyMs: { p50: msAt(50), p99: msAt(99), p999: msAt(99.9), max: msAt(100) },
    percentiles: PERCENTILES.map((percentile) => [percentile, msAt(percentile)]),
    timeline: marks.slice(1).map(({ atMs, count }, index) => {
      const before = marks[index] ?? { atMs, count };
      return [(atMs - startMs) / 1000, rate(count - before.count, atMs - before.atMs)];
    }),
  };
}

function fractionDone(plan: Plan, board: Board, actors: readonly Actor[], elapsedMs: number): number {
  const streamsOfReaders = new Map(
    actors.flatMap((actor) => (actor.role === 'consumer' ? [[actor.reader, actor.stream]] : [])),
  );
  if (actors.every(({ role }) => role === 'consumer')) {
    return (
      board.moved('consumer') /
      [...streamsOfReaders.values()].reduce((sum, stream) => sum + board.written(stream), 0)
    );
  }
  if (plan.batches === undefined) return elapsedMs / (plan.durationMs ?? 1);
  return (
    (board.moved('producer') + board.moved('producing-consumer')) /
    (plan.producers * plan.batches * plan.batchMessages)
  );
}

export async function runPhase(
  setup: PhaseSetup,
  { actors, pacedRole, earlier, onStart, onProgress }: Phase,
): Promise<PhaseResult> {
  const { plan, pool, signal, connection, topics } = setup;
  const board = new Board(plan);
  board.addProducers(actors.filter(({ role }) => role !== 'consumer').length);
  for (const { actor, written } of earlier) board.addWritten(actor.stream, written?.messages ?? 0);
  const intervalMs = { producer: 0, consumer: 0, 'producing-consumer': 0 };
  if (pacedRole && plan.rateLimitBytesPerSecond) {
    const roundBytes =
      actors.filter(({ role }) => role === pacedRole).length * plan.batchMessages * plan.messageBytes;
    intervalMs[pacedRole] = (roundBytes * 1000) / plan.rateLimitBytesPerSecond;
  }

  const threadCount = Math.min(pool.maxThreads, actors.length);
  const tasks = Array.from({ length: threadCount }, (_, thread) => {
    const share = actors.filter((_, index) => index % threadCount === thread);
    return pool.run({ plan, connection, topics, intervalMs, board: board.buffer, actors: share });
  });
  const finished = Promise.all(tasks);
  finished.catch(() => board.stop());
  const roles = [...new Set(actors.map(({ role }) => role))];
  let samples: Sample[] = [];
  let timer: NodeJS.Timeout | undefined;
  try {
    while (board.readyThreads < threadCount && !board.isStopped) await sleep(2, undefined, { signal });
    const cpuBefore = await setup.cpuSeconds?.();
    onStart?.();
    const startMs = clockMs();
    board.start();
    let stride = 1;
    let tick = 0;
    timer = setInterval(() => {
      if (signal?.aborted) board.stop();
      onProgress(fractionDone(plan, board, actors, clockMs() - startMs));
      if (++tick % stride === 0)
        samples.push({ atMs: clockMs(), moved: new Map(roles.map((role) => [role, board.moved(role)])) });
      if (samples.length < MAX_SAMPLES) return;
      samples = samples.filter((_, index) => index % 2 === 1);
      stride *= 2;
    }, SAMPLE_MS);
    const results = await finished;
    signal?.throwIfAborted();
    const cpuAfter = await setup.cpuSeconds?.();
    // A paced batch leaves at the start of its interval. Without the last interval, the rate would pass the limit.
    const pacedBytes = pacedRole ? board.moved(pacedRole) * plan.messageBytes : 0;
    const earliestEndMs = startMs + (pacedBytes * 1000) / (plan.rateLimitBytesPerSecond ?? Infinity);
    return {
      actors: results.flatMap((result) => result.actors),
      roles: roles.map((role) => summarise(role, plan, results, startMs, earliestEndMs, samples)),
      cpuSeconds: cpuAfter === undefined ? undefined : cpuAfter - (cpuBefore ?? 0),
    };
  } finally {
    clearInterval(timer);
    board.stop();
    await Promise.allSettled(tasks);
  }
}
