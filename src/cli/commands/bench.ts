import { availableParallelism } from 'node:os';
import { type Command, Option } from 'commander';
import { Stamp } from '../../bench/payloads.js';
import { SCENARIOS, type Scenario, type ScenarioName } from '../../bench/plan.js';
import { powersOfTwoUpTo } from '../../bench/sweep.js';
import { durationMs, sizeBytes, subcommand, wholeNumber } from '../arguments.js';
import { compareRuns, runScenario, sweepThreads } from '../bench-actions.js';
import { action, type Session } from '../session.js';

const actorCount = wholeNumber(1, 10_000);
const shardCount = wholeNumber(1, 256);
const acceptorCount = wholeNumber(1, 64);
const listOf = (parse: (text: string) => number) => (text: string) => [
  ...new Set(text.split(',').map(parse)),
];
const TRANSPORTS = [
  ['tcp', '', 'over TCP, as by default'],
  ['websocket', 'ws', 'over WebSocket'],
  ['quic', '', 'over QUIC'],
  ['http', '', 'over HTTP'],
] as const;
const OUTPUT_DIR = [
  '-o, --output-dir <directory>',
  'where to save the report (default: bench-results)',
] as const;

/** iggy-bench takes each of these at one level of its command line. Here they may stand at any. */
function addRunOptions(command: Command): Command {
  return command
    .option(
      '-m, --message-size <bytes>',
      'of a payload (default: 1000)',
      wholeNumber(Stamp.sizeBytes, 16_000_000),
    )
    .option('-P, --messages-per-batch <count>', '(default: 1000)', wholeNumber(1, 1_000_000))
    .option('-b, --message-batches <count>', 'for each actor', wholeNumber(1))
    .option('-T, --total-data <size>', 'over all actors (default: 1GB)', sizeBytes)
    .option('--duration <time>', 'write for this long instead', durationMs)
    .option('-r, --rate-limit <size>', 'a second, over all actors', sizeBytes)
    .option('-w, --warmup-time <time>', 'run unmeasured for this long first', durationMs)
    .addOption(
      new Option('--durability <mode>', "(default: the broker's)").choices(['replicated', 'persisted']),
    )
    .option('--enforce-fsync', 'the same as --durability persisted, whatever that flag says')
    .option('--threads <count>', 'for the actors (default: half of the cores)', shardCount)
    .option('--server-address <host:port>', 'measure this broker, and start none')
    .option('--shards <count>', 'of the broker that is started', shardCount)
    .option('--acceptors <count>', 'of that broker', acceptorCount)
    .option('--directory <path>', "for that broker's data (default: the temporary directory)")
    .option(...OUTPUT_DIR)
    .option('--remark <text>', 'names the run in comparisons');
}

function addActorOptions(command: Command, { isBalanced, measures }: Scenario): Command {
  if (measures !== 'read') command.option('-p, --producers <count>', '(default: 8)', actorCount);
  if (measures === 'round-trip')
    command.option('--producing-consumers <count>', 'the same as --producers', actorCount);
  if (measures === 'read' || measures === 'both') {
    command.option('-c, --consumers <count>', '(default: 8)', actorCount);
    if (isBalanced) command.option('-g, --consumer-groups <count>', '(default: one a stream)', actorCount);
  }
  command
    .option('-s, --streams <count>', `(default: ${isBalanced ? 1 : 'one an actor'})`, actorCount)
    .option(
      '-a, --partitions <count>',
      `of each stream's topic (default: ${isBalanced ? 24 : 1})`,
      wholeNumber(1, 1000),
    );
  return addRunOptions(command);
}

export function define(parent: Command): void {
  addRunOptions(parent);
  for (const [name, scenario] of Object.entries(SCENARIOS)) {
    const run = action((session: Session<object>) => runScenario(session, name as ScenarioName));
    const command = addActorOptions(
      subcommand(parent, `${name} ${scenario.alias}`, scenario.summary),
      scenario,
    ).action(run);
    for (const [transport, alias, summary] of TRANSPORTS) {
      const over = addRunOptions(subcommand(command, `${transport} ${alias}`.trim(), summary))
        .option('--nodelay', 'always on')
        .hook('preAction', (self) => void self.setOptionValue('transport', transport))
        .action(run);
      addRunOptions(subcommand(over, 'output', 'save a report, as by default')).action(run);
    }
  }

  subcommand(parent, 'compare', 'set saved runs side by side')
    .argument('<runs...>', 'their directories, or their report.json files')
    .option(...OUTPUT_DIR)
    .action(action(compareRuns));

  addActorOptions(
    subcommand(parent, 'shards', 'try counts of shards and acceptors, and recommend a pair'),
    SCENARIOS['pinned-producer-and-consumer'],
  )
    .option(
      '--counts <list>',
      'of shards, with commas between',
      listOf(shardCount),
      powersOfTwoUpTo(Math.min(256, availableParallelism())),
    )
    .option(
      '--acceptor-counts <list>',
      '(default: 1, 2, 4 and so on, while the shards leave CPUs for them)',
      listOf(acceptorCount),
    )
    .option('--laps <count>', 'runs of each pair', wholeNumber(1, 100), 3)
    .action(action(sweepThreads));
}
