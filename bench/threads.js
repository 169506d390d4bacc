/** How a broker's CPU time and memory divide among its threads. Linux only; build first. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { program } from 'commander';
import { describeMachine } from '../dist/bench/run.js';
import { CONTENDERS, GALGO_PATH } from './peers/contenders.js';
import { LOADS, passesOf } from './peers/loads.js';
import { namesIn, numberFrom } from './peers/options.js';
import { cpuBetween, freePort, interrupted, startServer } from './peers/processes.js';
import { driveSdk } from './peers/sdk-driver.js';
import { markdownTable, round } from './peers/summary.js';
import { kindOfThread, sharesOf, widened } from './threads/shares.js';

const PRELOAD = fileURLToPath(new URL('threads/name-threads.cjs', import.meta.url));
const MAX_THREAD_SHARE = 0.25;
const MAX_COORDINATOR_SHARE = 0.03;
const MIN_CORES = 12;
const MAX_ACCEPTOR_MEGABYTES = 25;
const IDLE_ACCEPTOR_COUNTS = [1, 2, 4, 8];
/** V8 has by then given back the heap that it grew while starting. */
const SETTLE_MS = 30_000;
const SPREAD_LOADS = Object.fromEntries(
  ['bulk', 'batched', 'single', 'lone', 'paced', 'persisted', 'group'].map((name) => [name, LOADS[name]]),
);
const CHECKS = { shares: measureShares, cores: measureCores, memory: measureMemory };

const options = program
  .description("Measures each thread's share of the broker's CPU time, and what an acceptor costs in memory.")
  .option('--checks <names>', 'comma-separated', namesIn(CHECKS), Object.keys(CHECKS))
  .option('--acceptors <count>', '(default: 4 for shares, 8 for cores)', numberFrom(1))
  .option('--shards <count>', '(default: 4 for shares, 8 for cores, 2 for memory)', numberFrom(1))
  .option(
    '--loads <names>',
    '(default: single,batched,group for shares, all for cores)',
    namesIn(SPREAD_LOADS),
  )
  .option('--scale <factor>', 'multiplies the number of batches and the idle time', numberFrom(0.0001), 1)
  .option('--directory <path>', 'where brokers keep their data; use a real disk', tmpdir())
  .option('--output-dir <path>', 'where to write threads.md', 'bench-results')
  .parse()
  .opts();

const percent = (share) => (share * 100).toFixed(1);

function verdict(isMet) {
  if (!isMet) process.exitCode = 1;
  return isMet ? 'met' : 'MISSED';
}

async function withBroker({ acceptors, shards }, work) {
  const place = {
    directory: await mkdtemp(join(options.directory, 'galgo-threads-')),
    port: await freePort(),
  };
  const launch = CONTENDERS.galgo.launch(GALGO_PATH, {}, place);
  const env = {
    ...launch.env,
    GALGO_ACCEPTORS_COUNT: String(acceptors),
    GALGO_SHARDS_COUNT: String(shards),
    NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} --require ${JSON.stringify(PRELOAD)}`,
  };
  let server;
  try {
    server = await startServer({ ...launch, env }, place);
    // The port opens a moment before every thread has its name.
    await sleep(500);
    return await work(server, place);
  } finally {
    await server?.stop();
    await rm(place.directory, { recursive: true, force: true });
  }
}

async function measurePass(server, place, direction, load) {
  let before;
  await driveSdk(undefined, direction, load, place, () => {
    before = server.readCpu();
  });
  const { cpuSeconds, threadCpuSeconds } = cpuBetween(before, server.readCpu());
  const threads = [...threadCpuSeconds].map(([id, seconds]) => ({
    kind: kindOfThread(server.pid, id),
    seconds,
  }));
  return sharesOf(threads, cpuSeconds);
}

/** A row for each load and direction. An unmeasured pass of each comes first, for V8 to compile what is new. */
function measureLoads(defaultCount, defaultLoads) {
  const { acceptors = defaultCount, shards = defaultCount, loads = defaultLoads } = options;
  return withBroker({ acceptors, shards }, async (server, place) => {
    const rows = [];
    for (const name of loads) {
      const wide = widened(LOADS[name], Math.max(acceptors, shards));
      const load = { ...wide, batches: Math.ceil((wide.batches * options.scale) / 2) };
      for (const isMeasured of [false, true]) {
        for (const direction of passesOf(load)) {
          const shares = await measurePass(server, place, direction, load);
          if (
            shares.acceptors.length !== (acceptors > 1 ? acceptors : 0) ||
            shares.shards.length !== shards
          ) {
            throw new Error(
              `The broker runs ${shares.acceptors.length} acceptor threads and ${shares.shards.length} shards: ${server.logTail()}`,
            );
          }
          if (isMeasured) rows.push({ title: `${name} ${direction}`, clients: load.clients, ...shares });
        }
      }
      console.error(`${acceptors} acceptors, ${shards} shards: ${name}`);
    }
    return { heading: `${acceptors} acceptors and ${shards} shards, in % of the broker's CPU time.`, rows };
  });
}

function sharesTable(rows, lastHeads, lastCells) {
  return markdownTable(
    ['Load', 'Clients', 'Main thread', 'Acceptors', 'Shards', "Runtime's threads", 'Busiest', ...lastHeads],
    rows.map((row) => [
      row.title,
      String(row.clients),
      percent(row.main),
      row.acceptors.map(percent).join(' '),
      row.shards.map(percent).join(' '),
      percent(row.others),
      `${percent(row.busiest.share)} (${row.busiest.kind})`,
      ...lastCells(row),
    ]),
  );
}

const CANNOT_SPREAD = 'cannot spread: one connection, one partition';

async function measureShares() {
  const { heading, rows } = await measureLoads(4, ['single', 'batched', 'group']);
  const heads = [`None over ${MAX_THREAD_SHARE * 100}%`, `Coordinator under ${MAX_COORDINATOR_SHARE * 100}%`];
  return `${heading}\n\n${sharesTable(rows, heads, ({ clients, busiest, main, acceptors }) => [
    clients === 1 ? CANNOT_SPREAD : verdict(busiest.share <= MAX_THREAD_SHARE),
    acceptors.length === 0 ? 'it is the acceptor too' : verdict(main < MAX_COORDINATOR_SHARE),
  ])}`;
}

async function measureCores() {
  const { heading, rows } = await measureLoads(8, Object.keys(SPREAD_LOADS));
  return `${heading}\n\n${sharesTable(rows, ['Cores', `At least ${MIN_CORES}`], ({ clients, cores }) => [
    cores.toFixed(1),
    clients === 1 ? CANNOT_SPREAD : verdict(cores >= MIN_CORES),
  ])}`;
}

/** The brokers start one after another, and then wait together. */
async function idleMegabytes([acceptors, ...later], shards) {
  if (acceptors === undefined) return sleep(SETTLE_MS * options.scale, [], { signal: interrupted });
  return withBroker({ acceptors, shards }, async (server) => {
    const early = server.residentMegabytes();
    const others = await idleMegabytes(later, shards);
    return [{ acceptors, early, idle: server.residentMegabytes() }, ...others];
  });
}

async function measureMemory() {
  const { shards = 2 } = options;
  const [one, ...several] = await idleMegabytes(IDLE_ACCEPTOR_COUNTS, shards);
  const lines = [one, ...several].map(({ acceptors, early, idle }) => {
    const further = (idle - one.idle) / (acceptors - 1);
    const judged = acceptors === 1 ? '' : verdict(further < MAX_ACCEPTOR_MEGABYTES);
    return [...[acceptors, early, idle, further].map(round), judged];
  });
  const head = [
    'Acceptors',
    'Soon after start',
    'Idle',
    'Each beyond the first',
    `Under ${MAX_ACCEPTOR_MEGABYTES}`,
  ];
  return `Resident MB with ${shards} shards.\n\n${markdownTable(head, lines)}`;
}

const sections = [`${describeMachine()}.\n`];
for (const name of options.checks) sections.push(await CHECKS[name]());
const markdown = sections.join('\n');
mkdirSync(options.outputDir, { recursive: true });
writeFileSync(join(options.outputDir, 'threads.md'), markdown);
console.log(markdown);
