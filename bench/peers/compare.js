import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, release, tmpdir, totalmem } from 'node:os';
import { delimiter, join, resolve } from 'node:path';
import { InvalidArgumentError, program } from 'commander';
import { CONTENDERS, GALGO_PATH } from './contenders.js';
import { runLap } from './lap.js';
import { LOADS, MIN_BATCHES } from './loads.js';
import { namesIn, numberFrom } from './options.js';
import { interrupted } from './processes.js';
import { round, startsToMarkdown, summariseLaps, toMarkdown } from './summary.js';
import { TRANSPORTS } from './transports.js';

/** Each flag, and the file that is looked for in `--bin` and on the PATH when the flag is left out. */
const BINARIES = {
  'iggy-bench': 'iggy-bench-snap',
  'iggy-bench-classic': 'iggy-bench-0.8',
  'iggy-server': 'iggy-server-0.8',
  'nats-server': 'nats-server',
  nats: 'nats',
  kafka: 'kafka-libs',
  'rdkafka-performance': 'rdkafka_performance',
  'redis-server': 'redis-server',
  'redis-benchmark': 'redis-benchmark',
};

const paths = { galgo: GALGO_PATH };
const addPathOption = (name, description) =>
  program.option(`--${name} <path>`, description, (path) => {
    paths[name] = resolve(path);
    if (!existsSync(paths[name])) throw new InvalidArgumentError('There is no such file.');
  });

program.description('Measures Galgo beside its peers, on Linux, over loopback.');
addPathOption('galgo-other', "another built checkout's bin/galgo.cjs, to set beside this one");
for (const [name, file] of Object.entries(BINARIES)) addPathOption(name, `default: ${file}`);
const options = program
  .option('--bin <directory>', 'where to look for those files before the PATH')
  .option('--baseline <name>', 'the contender that ratios are to (default: iggy-safe, or else the last)')
  .option('--loads <names>', 'comma-separated', namesIn(LOADS), Object.keys(LOADS))
  .option('--transports <names>', `of ${Object.keys(TRANSPORTS)}`, namesIn(TRANSPORTS), ['tcp'])
  .option(
    '--contenders <names>',
    `of ${Object.keys(CONTENDERS)} (default: all with paths, but for clusters and Kafka's tools)`,
    namesIn(CONTENDERS),
  )
  .option('--laps <count>', 'measurements of each contender on each load', numberFrom(1), 3)
  .option('--scale <factor>', 'multiplies the number of batches', numberFrom(0.0001), 1)
  .option('--settle-ms <ms>', 'pause after a write, counted in its CPU time', numberFrom(0), 1100)
  .option(
    '--seconds <seconds>',
    'how long a measured write goes on, in place of its batches',
    numberFrom(0.01),
  )
  .option('--writes-only', 'leave out the reads')
  .option('--touch-memory', 'before each write, fill and free the page cache that it will take')
  .option('--directory <path>', 'where servers keep their data; use a real disk', tmpdir())
  .option('--output-dir <path>', 'where to write peers.json and peers.md', 'bench-results')
  .parse()
  .opts();

const directories = [options.bin, ...(process.env.PATH ?? '').split(delimiter)].filter(Boolean);
for (const [name, file] of Object.entries(BINARIES)) {
  paths[name] ??= directories.map((directory) => resolve(directory, file)).find(existsSync);
}

const missingFlags = (name) =>
  [CONTENDERS[name].server, CONTENDERS[name].tool].filter((flag) => !paths[flag]);
const chosen =
  options.contenders ??
  Object.keys(CONTENDERS).filter((name) => !CONTENDERS[name].isOptional && missingFlags(name).length === 0);
if (chosen.length === 0) program.error('No contender has its paths. See --help.');
for (const name of chosen) {
  for (const flag of missingFlags(name)) program.error(`The contender ${name} needs --${flag} <path>.`);
}

const baseline = options.baseline ?? (chosen.includes('iggy-safe') ? 'iggy-safe' : chosen.at(-1));
if (!chosen.includes(baseline)) program.error(`The baseline must be one of ${chosen.join(', ')}.`);

const machine = `${availableParallelism()} × ${cpus()[0].model}, ${round(totalmem() / 2 ** 30)} GiB, Linux ${release()}, Node ${process.versions.node}`;
const settings = {
  paths,
  parentDirectory: resolve(options.directory),
  settleMs: options.settleMs,
  seconds: options.seconds,
  touchesMemory: options.touchMemory,
};
const laps = [];

async function recordLap(lap, loadName, name, load) {
  const label = `${loadName}, lap ${lap + 1}, ${name}`;
  try {
    const { first, start, ...figures } = await runLap(CONTENDERS[name], load, settings);
    laps.push({ load: loadName, contender: name, lap, ...figures, first, start });
    const passes = Object.entries(figures).map(
      ([direction, pass]) =>
        `${direction} ${round(pass.messagesPerSecond)}/s, ${round(pass.cpuMicrosPerMessage)} µs (threads ${pass.threadMicrosPerMessage.map(round).join(' + ')}), p99 ${round(pass.p99Ms)} ms`,
    );
    console.error(`${label}: ${passes.join('; ')}`);
  } catch (error) {
    laps.push({ load: loadName, contender: name, lap, error: error.message });
    console.error(`${label}: FAILED: ${error.message}`);
    process.exitCode = 1;
  }
}

/** What one server leaves in memory changes the next one's speed, so both place and neighbour vary. */
function orderOfLap(names, lap) {
  const first = Math.floor(lap / 2) % names.length;
  const rotated = [...names.slice(first), ...names.slice(0, first)];
  return lap % 2 === 0 ? rotated : rotated.reverse();
}

async function measure(loadName, transport) {
  const load = {
    ...LOADS[loadName],
    ...(options.writesOnly && { passes: ['write'] }),
    transport,
    batches: Math.max(MIN_BATCHES, Math.ceil(LOADS[loadName].batches * options.scale)),
  };
  const title = transport === 'tcp' ? loadName : `${loadName} ${transport}`;
  const names = chosen.filter(
    (name) => CONTENDERS[name].runs?.(load, paths[CONTENDERS[name].server]) ?? true,
  );
  const leftOut = chosen.filter((name) => !names.includes(name));
  if (leftOut.length > 0) console.error(`${title}: ${leftOut.join(', ')} cannot run this load`);
  for (let lap = 0; lap < options.laps; lap++) {
    for (const name of orderOfLap(names, lap)) {
      if (!interrupted.aborted) await recordLap(lap, title, name, load);
    }
  }
}

for (const loadName of options.loads) {
  for (const transport of options.transports) await measure(loadName, transport);
}

const rows = summariseLaps(laps, chosen);
const firstRows = summariseLaps(
  laps.map(({ load, contender, first }) => ({ load, contender, ...first })),
  chosen,
);
const failures = laps.filter((lap) => lap.error).length;
const heading = `Medians (lowest–highest) of interleaved laps; ratios are to ${baseline}. Failed laps: ${failures}.`;
const markdown = `${heading}\n${machine}.\n\n${toMarkdown(rows, baseline)}
A fresh server's first passes:

${toMarkdown(firstRows, baseline)}${startsToMarkdown(laps, chosen)}`;
mkdirSync(options.outputDir, { recursive: true });
writeFileSync(join(options.outputDir, 'peers.md'), markdown);
const record = { machine, scale: options.scale, seconds: options.seconds, rows, firstRows, laps };
writeFileSync(join(options.outputDir, 'peers.json'), JSON.stringify(record, null, 2));
console.log(markdown);
