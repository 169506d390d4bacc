/** How Galgo holds up as data, partitions, connections and shards grow. Linux only; build first. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { program } from 'commander';
import { withOwnBroker } from '../dist/bench/own-broker.js';
import { makePlan } from '../dist/bench/plan.js';
import { describeMachine, runBenchmark } from '../dist/bench/run.js';
import { loadConfig } from '../dist/config/index.js';
import { CONTENDERS, GALGO_PATH } from './peers/contenders.js';
import { namesIn, numberFrom } from './peers/options.js';
import { freePort, interrupted, startServer } from './peers/processes.js';
import { markdownTable, ranged, round, spread } from './peers/summary.js';

const BATCHED = { messageSize: 100, messagesPerBatch: 100, producers: 4, consumers: 4 };
const SINGLE = { messageSize: 100, messagesPerBatch: 1, streams: 16, totalData: 10e6 };

/** Each is a base case and a grown one. */
const COMPARISONS = {
  data: {
    '200 MB': { ...BATCHED, messageSize: 1000, totalData: 200e6 },
    '2 GB': { ...BATCHED, messageSize: 1000, totalData: 2e9 },
  },
  partitions: {
    '100 partitions': { ...BATCHED, partitions: 25, totalData: 200e6 },
    '1,000 partitions': { ...BATCHED, partitions: 250, totalData: 200e6 },
  },
  connections: {
    '16 connections': { ...SINGLE, producers: 16, consumers: 16 },
    '1,000 connections': { ...SINGLE, producers: 1000, consumers: 1000 },
  },
};
const IDLE_SHARD_COUNTS = [1, 2, 4, 8];
/** Before and after V8 gives back the heap that it grew while starting. */
const [EARLY_MS, SETTLE_MS] = [14_000, 30_000];

const options = program
  .description('Measures how Galgo scales, with its default settings.')
  .option('--checks <names>', 'comma-separated', namesIn({ ...COMPARISONS, idle: {} }), [
    ...Object.keys(COMPARISONS),
    'idle',
  ])
  .option('--laps <count>', 'measurements of each case', numberFrom(1), 3)
  .option('--scale <factor>', 'multiplies the data, the warm-up and the idle time', numberFrom(0.0001), 1)
  .option('--directory <path>', 'where brokers keep their data; use a real disk', tmpdir())
  .option('--output-dir <path>', 'where to write scaling.md', 'bench-results')
  .parse()
  .opts();

async function runCase(scenario, load) {
  // Every reader of a stream reads all of it, so shared streams hold less.
  const readersOfStream =
    scenario === 'pinned-consumer' ? load.consumers / (load.streams ?? load.consumers) : 1;
  const totalData = (load.totalData * options.scale) / readersOfStream;
  const plan = makePlan(scenario, {
    ...load,
    totalData,
    warmupTime: (500 * options.scale) / readersOfStream,
  });
  const { config } = loadConfig({ env: process.env, cwd: process.cwd() });
  const report = await withOwnBroker(config, options.directory, (target) =>
    runBenchmark(plan, target, { signal: interrupted }),
  );
  return {
    rate: report.roles[0].messagesPerSecond,
    cpuMicros: (report.brokerCpuSecondsPerGigabyte * plan.messageBytes) / 1000,
  };
}

async function compare(cases, direction, scenario) {
  const all = Object.entries(cases).map(([name, load]) => ({ name, load, laps: [] }));
  for (let lap = 0; lap < options.laps; lap++) {
    for (const { name, load, laps } of lap % 2 === 0 ? all : all.toReversed()) {
      laps.push(await runCase(scenario, load));
      console.error(`${name}, ${direction}, lap ${lap + 1}: ${round(laps.at(-1).rate)}/s`);
    }
  }
  const rates = all.map(({ laps }) => spread(laps.map(({ rate }) => rate)));
  return all.map(({ name, laps }, index) => [
    name,
    direction,
    ranged(rates[index]),
    index === 0 ? '' : round(rates[index].median / rates[0].median),
    ranged(spread(laps.map(({ cpuMicros }) => cpuMicros))),
  ]);
}

async function measureIdle(shards) {
  const place = { directory: await mkdtemp(join(options.directory, 'galgo-idle-')), port: await freePort() };
  const launch = CONTENDERS.galgo.launch(GALGO_PATH, {}, place);
  let server;
  try {
    server = await startServer(
      { ...launch, env: { ...launch.env, GALGO_SHARDS_COUNT: String(shards) } },
      place,
    );
    await sleep(EARLY_MS * options.scale, undefined, { signal: interrupted });
    const earlyMegabytes = server.residentMegabytes();
    await sleep((SETTLE_MS - EARLY_MS) * options.scale, undefined, { signal: interrupted });
    const [idleMs, before] = [10_000 * options.scale, server.readCpu().server];
    await sleep(idleMs, undefined, { signal: interrupted });
    return {
      shards,
      earlyMegabytes,
      megabytes: server.residentMegabytes(),
      cpuPercent: ((server.readCpu().server - before) * 1e5) / idleMs,
    };
  } finally {
    await server?.stop();
    await rm(place.directory, { recursive: true, force: true });
  }
}

const tables = [];
const rows = [];
for (const name of options.checks.filter((check) => check !== 'idle')) {
  rows.push(...(await compare(COMPARISONS[name], 'write', 'pinned-producer')));
  rows.push(...(await compare(COMPARISONS[name], 'read', 'pinned-consumer')));
}
if (rows.length > 0)
  tables.push(markdownTable(['Case', 'Direction', 'Messages/s', '×', 'Broker µs/message'], rows));
if (options.checks.includes('idle')) {
  const idle = [];
  for (const shards of IDLE_SHARD_COUNTS) idle.push(await measureIdle(shards));
  const cells = idle.map(({ shards, earlyMegabytes, megabytes, cpuPercent }, index) => {
    const before = idle[index - 1];
    return [
      shards,
      earlyMegabytes,
      megabytes,
      (megabytes - before?.megabytes) / (shards - before?.shards),
      cpuPercent,
    ].map(round);
  });
  tables.push(
    markdownTable(
      ['Shards', 'MB soon after start', 'Idle MB', 'MB a further shard', 'Idle CPU, % of a core'],
      cells,
    ),
  );
}
const markdown = [
  `Medians (lowest–highest) of ${options.laps} interleaved laps.\n${describeMachine()}.\n`,
  ...tables,
].join('\n');
mkdirSync(options.outputDir, { recursive: true });
writeFileSync(join(options.outputDir, 'scaling.md'), markdown);
console.log(markdown);
