import { statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, resolve } from 'node:path';
import { renderHtml } from '../bench/html.js';
import { withOwnBroker } from '../bench/own-broker.js';
import { makePlan, type Plan, PlanError, type PlanOptions, type ScenarioName } from '../bench/plan.js';
import { type Report, readReport, saveReport } from '../bench/report.js';
import { runBenchmark, type Target } from '../bench/run.js';
import { describeRun, medianLaps, type Run, recommendShards, summaryRows } from '../bench/summary.js';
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
    const env = { ...process.env, ...(options.shards && { GALGO_SHARDS_COUNT: String(options.shards) }) };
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
  if (options.shards !== undefined || options.directory !== undefined) {
    throw new CliError(
      'usage',
      '--shards and --directory are for a broker that the benchmark starts, so give no address.',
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

export async function sweepShards(
  session: Session<BenchOptions & { readonly counts: number[]; readonly laps: number }>,
): Promise<void> {
  const { options } = session;
  if (namesBroker(options) || options.shards !== undefined) {
    throw new CliError(
      'usage',
      'The sweep starts its own brokers: give --counts, and no address and no --shards.',
    );
  }
  // With fewer partitions than shards, the extra shards would have nothing to do.
  const actors = Math.max(8, ...options.counts);
  const plan = planOf('pinned-producer-and-consumer', {
    producers: actors,
    consumers: actors,
    warmupTime: 500,
    ...options,
  });
  const sweeps = options.counts.map((shards) => ({ shards, laps: [] as Report[] }));
  for (let lap = 0; lap < options.laps; lap++) {
    for (const { shards, laps } of lap % 2 === 0 ? sweeps : sweeps.toReversed()) {
      laps.push(await measure(plan, { ...options, shards }, `lap ${lap + 1}, shards ${shards}: `));
    }
  }
  const reports = medianLaps(sweeps.map(({ laps }) => laps));
  const runs = reports.map((report) => ({ label: `shards ${report.shards}`, report }));
  const recommendedShards = recommendShards(reports);
  const advice = [
    'The fewest shards within 5% of the best rate, for server.toml:',
    '',
    '[shards]',
    `count = ${recommendedShards}`,
    '',
  ];
  await present(session, 'shards', runs, { recommendedShards, runs }, advice);
}
