import { mkdirSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, release, tmpdir, totalmem } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { InvalidArgumentError, program } from 'commander';
import { CONTENDERS } from './contenders.js';
import { runLap } from './lap.js';
import { LOADS } from './loads.js';
import { interrupted } from './processes.js';
import { round, summariseLaps, toMarkdown } from './summary.js';

const BINARIES = {
  galgo: "another checkout's bin/galgo.cjs, in place of this one",
  'iggy-bench': 'iggy-bench 0.9',
  'iggy-bench-classic': 'iggy-bench 0.8',
  'iggy-server': 'iggy-server 0.8',
  'nats-server': 'the NATS server',
  nats: 'the NATS command line',
  'redis-server': 'the Redis server',
  'redis-benchmark': "Redis's load tool",
};

const namesIn = (table) => (text) => {
  const names = text.split(',');
  if (names.every((name) => Object.hasOwn(table, name))) return names;
  throw new InvalidArgumentError(`Choose from ${Object.keys(table).join(', ')}.`);
};

const numberFrom = (min) => (text) => {
  if (Number(text) >= min && Number.isFinite(Number(text))) return Number(text);
  throw new InvalidArgumentError(`Give a number, ${min} or more.`);
};

const paths = { galgo: fileURLToPath(new URL('../../bin/galgo.cjs', import.meta.url)) };
program.description('Measures Galgo beside its peers, on Linux, over loopback.');
for (const [name, description] of Object.entries(BINARIES)) {
  program.option(`--${name} <path>`, description, (path) => {
    paths[name] = path.includes('/') ? resolve(path) : path;
  });
}
const options = program
  .option('--loads <names>', 'comma-separated', namesIn(LOADS), Object.keys(LOADS))
  .option(
    '--contenders <names>',
    `of ${Object.keys(CONTENDERS)} (default: all with paths)`,
    namesIn(CONTENDERS),
  )
  .option('--laps <count>', 'measurements of each contender on each load', numberFrom(1), 3)
  .option('--scale <factor>', 'multiplies the number of batches', numberFrom(0.0001), 1)
  .option('--settle-ms <ms>', 'pause after a write, counted in its CPU time', numberFrom(0), 1100)
  .option('--directory <path>', 'where servers keep their data; use a real disk', tmpdir())
  .option('--output-dir <path>', 'where to write peers.json and peers.md', 'bench-results')
  .parse()
  .opts();

const missingFlags = (name) =>
  [CONTENDERS[name].server, CONTENDERS[name].tool].filter((flag) => !paths[flag]);
const chosen =
  options.contenders ?? Object.keys(CONTENDERS).filter((name) => missingFlags(name).length === 0);
if (chosen.length === 0) program.error('No contender has its paths. See --help.');
for (const name of chosen) {
  for (const flag of missingFlags(name)) program.error(`The contender ${name} needs --${flag} <path>.`);
}

const machine = `${availableParallelism()} × ${cpus()[0].model}, ${round(totalmem() / 2 ** 30)} GiB, Linux ${release()}, Node ${process.versions.node}`;
const settings = { paths, parentDirectory: resolve(options.directory), settleMs: options.settleMs };
const laps = [];

async function recordLap(lap, loadName, name, load) {
  const label = `${loadName}, lap ${lap + 1}, ${name}`;
  try {
    const figures = await runLap(CONTENDERS[name], load, settings);
    laps.push({ load: loadName, contender: name, lap, ...figures });
    const passes = Object.entries(figures).map(
      ([direction, pass]) =>
        `${direction} ${round(pass.messagesPerSecond)}/s, ${round(pass.cpuMicrosPerMessage)} µs, p99 ${round(pass.p99Ms)} ms`,
    );
    console.error(`${label}: ${passes.join('; ')}`);
  } catch (error) {
    laps.push({ load: loadName, contender: name, lap, error: error.message });
    console.error(`${label}: FAILED: ${error.message}`);
    process.exitCode = 1;
  }
}

for (const loadName of options.loads) {
  const load = { ...LOADS[loadName], batches: Math.ceil(LOADS[loadName].batches * options.scale) };
  const names = chosen.filter(
    (name) => CONTENDERS[name].runs?.(load, paths[CONTENDERS[name].server]) ?? true,
  );
  for (let lap = 0; lap < options.laps; lap++) {
    // What one server leaves in memory changes the next one's speed, so the order rotates.
    for (let turn = 0; turn < names.length && !interrupted.aborted; turn++) {
      await recordLap(lap, loadName, names[(turn + lap) % names.length], load);
    }
  }
}

const rows = summariseLaps(laps);
const failures = laps.filter((lap) => lap.error).length;
const markdown = `Medians (lowest to highest) of interleaved laps on ${machine}. Failed laps: ${failures}.\n\n${toMarkdown(rows)}`;
mkdirSync(options.outputDir, { recursive: true });
writeFileSync(join(options.outputDir, 'peers.md'), markdown);
const record = { machine, scale: options.scale, rows, laps };
writeFileSync(join(options.outputDir, 'peers.json'), JSON.stringify(record, null, 2));
console.log(markdown);
