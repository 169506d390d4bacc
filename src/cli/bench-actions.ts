import { statSync } from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { basename, dirname, resolve } from 'node:path';
import { renderHtml } from '../bench/html.js';
import { withOwnBroker } from '../bench/own-broker.js';
import { makePlan, type Plan, PlanError, type PlanOptions, type ScenarioName } from '../bench/plan.js';
import { type Report, readReport, saveReport } from '../bench/report.js';
import { runBenchmark, type Target } from '../bench/run.js';
import { describeRun, type Run, summaryRows } from '../bench/summary.js';
import { countsToTry, medianLaps, recommendCounts } from '../bench/sweep.js';
import { loadConfig } from '../config/index.js';
import { CliError } from './failure.js';
import { untilInterrupted } from './interrupt.js';
import { alignColumns } from './output.js';
import { startProgress } from './progress.js';
import { givenAddress, tlsOf, transportOf } from './route.js';
import { logIn, type Session } from './session.js';
import { targetOf } from './target.js';

interface BenchOptions extends PlanOptions {
  readonly threads?: number;
  readonly serverAddress?: string;
  readonly shards?: number;
  readonly acceptors?: number;
  readonly directory?: string;
  readonly outputDir?: string;
  readonly remark?: string;
}

type Options = Session<BenchOptions>['options'];

const namesBroker = (options: Options) =>
  (options.serverAddress ?? givenAddress(options, transportOf(options)) ?? options.context) !== undefined;

function planOf(name: ScenarioName, options: PlanOptions): Plan {
  try {
    return makePlan(name, options);
  } catch (error) {
    throw error instanceof PlanError ? new CliError('usage', error.message) : error;
  }
}

async function withTarget(options: Options, work: (target: Target) => Promise<Report>): Promise<Report> {
  if (!namesBroker(options)) {
    const env = {
      ...process.env,
      ...(options.shards && { GALGO_SHARDS_COUNT: String(options.shards) }),
      ...(options.acceptors && { GALGO_ACCEPTORS_COUNT: String(options.acceptors) }),
    };
    const { config } = loadConfig({ path: options.config, env, cwd: process.cwd() });
    const directory = options.directory ?? tmpdir();
    if (!statSync(directory, { throwIfNoEntry: false })?.isDirectory()) {
      throw new CliError(
        'failed',
        `There is no folder ${directory} for the broker's data. Make it, or give another --directory.`,
      );
    }
    return withOwnBroker(config, directory, work, {
      transport: transportOf(options),
      tls: tlsOf(options) !== undefined,
    });
  }
  if ((options.shards ?? options.acceptors ?? options.directory) !== undefined) {
    throw new CliError(
      'usage',
      '--acceptors, --shards and --directory are for a broker that the benchmark starts, so give no address.',
    );
  }
  const key = `${transportOf(options)}ServerAddress` as const;
  const target = targetOf({ ...options, [key]: options.serverAddress ?? options[key] });
  const admin = await logIn(target);
  return work({ route: target.route, admin }).finally(() => admin.close());
}

function measure(plan: Plan, options: Options, label = ''): Promise<Report> {
  return untilInterrupted(async (interrupted) => {
    const { threads, remark } = options;
    // A closed terminal would otherwise leave gigabytes behind. Drawing the bar on it fails too.
    const hungUp = new AbortController();
    const hangUp = () => hungUp.abort();
    process.on('SIGHUP', hangUp).stderr.on('error', hangUp);
    const signal = AbortSignal.any([interrupted, hungUp.signal]);
    try {
      return await withTarget(options, (target) => {
        const progress = startProgress(options);
        const onProgress = (fraction: number, phase: string) => progress.update(fraction, label + phase);
        return runBenchmark(plan, target, { threads, remark, signal, onProgress }).finally(progress.stop);
      });
    } catch (error) {
      throw signal.aborted ? new CliError('interrupted', 'Interrupted; no report was saved.') : error;
    } finally {
      process.off('SIGHUP', hangUp).stderr.off('error', hangUp);
      // Node aborts when it exits normally without its terminal.
      if (hungUp.signal.aborted) process.kill(process.pid, 'SIGHUP');
    }
  });
}

async function present(
  { options, output }: Session<BenchOptions>,
  name: string,
  runs: Run[],
  data: object,
  notes: string[],
): Promise<void> {
  // The figures come first, so that a directory which cannot be written does not cost the run.
  if (output.isJson) output.json(data);
  else {
    process.stdout.write(alignColumns(summaryRows(runs)));
    for (const note of ['', ...notes]) output.line(note);
  }
  const directory = await saveReport(
    options.outputDir ?? 'bench-results',
    name,
    data,
    renderHtml(`galgo bench ${name}`, runs),
  );
  if (!output.isJson) output.done(`Saved report.json and report.html in ${directory}`);
}

export async function runScenario(session: Session<BenchOptions>, name: ScenarioName): Promise<void> {
  const report = await measure(planOf(name, session.options), session.options);
  await present(session, name, [{ label: report.remark ?? name, report }], report, [
    `${describeRun(report)}.`,
  ]);
}

export async function compareRuns(session: Session<BenchOptions>, paths: string[]): Promise<void> {
  const runs: Run[] = [];
  for (const path of paths) {
    const report = await readReport(path);
    const place = basename(path) === 'report.json' ? dirname(resolve(path)) : path;
    runs.push({ label: report.remark ?? basename(place), report });
  }
  await present(
    session,
    'compare',
    runs,
    { runs },
    runs.map(({ label, report }) => `${label}: ${describeRun(report)}.`),
  );
}

interface SweepOptions extends BenchOptions {
  readonly counts: number[];
  readonly acceptorCounts?: number[];
  readonly laps: number;
}

export async function sweepThreads(session: Session<SweepOptions>): Promise<void> {
  const { options } = session;
  if (namesBroker(options) || (options.shards ?? options.acceptors) !== undefined) {
    throw new CliError(
      'usage',
      'The sweep starts its own brokers: give --counts or --acceptor-counts, and no address, --shards or --acceptors.',
    );
  }
  // The main thread serves these, however many acceptors there are.
  const staysOnMain = ['http', 'quic'].includes(transportOf(options));
  const acceptorCounts = options.acceptorCounts ?? (staysOnMain ? [1] : undefined);
  const cases = countsToTry(options.counts, acceptorCounts, availableParallelism()).map((counts) => ({
    counts,
    laps: [] as Report[],
  }));
  const hasSeveral = cases.some(({ counts }) => counts.acceptors > 1);
  const labelOf = ({ shards, acceptors }: Pick<Report, 'shards' | 'acceptors'>) =>
    hasSeveral ? `shards ${shards}, acceptors ${acceptors}` : `shards ${shards}`;
  // With fewer partitions than shards, or connections than acceptors, the extra threads would have nothing to do.
  const actors = Math.max(8, ...cases.flatMap(({ counts }) => [counts.shards, counts.acceptors]));
  const plan = planOf('pinned-producer-and-consumer', {
    producers: actors,
    consumers: actors,
    warmupTime: 500,
    ...options,
  });
  for (let lap = 0; lap < options.laps; lap++) {
    for (const { counts, laps } of lap % 2 === 0 ? cases : cases.toReversed()) {
      laps.push(await measure(plan, { ...options, ...counts }, `lap ${lap + 1}, ${labelOf(counts)}: `));
    }
  }
  const reports = medianLaps(cases.map(({ laps }) => laps));
  const runs = reports.map((report) => ({ label: labelOf(report), report }));
  const { shards, acceptors } = recommendCounts(reports);
  const advice = [
    'The fewest threads within 5% of the best rate, for server.toml:',
    ...['', '[acceptors]', `count = ${acceptors}`],
    ...['', '[shards]', `count = ${shards}`, ''],
  ];
  await present(
    session,
    'shards',
    runs,
    { recommendedShards: shards, recommendedAcceptors: acceptors, runs },
    advice,
  );
}
