import { readFileSync } from 'node:fs';
import { Command, CommanderError, InvalidArgumentError, Option } from 'commander';
import { printableLines } from '../base/printable.js';
import { CliError, ExitCode, reportFailure } from './failure.js';
import { acceptGlobalOptions, globalOptions } from './global-options.js';

/** A file in commands/ exports `define`, which gives its command arguments, subcommands and actions. */
type Loader = () => Promise<{ define(command: Command): void }>;

/** Only the command that runs is loaded, which keeps `galgo --help` quick. */
const COMMANDS: [names: string, summary: string, load: Loader, ...examples: string[]][] = [
  ['serve', 'run the broker', () => import('./commands/serve.js')],
  [
    'fsck',
    "check a stopped broker's data directory",
    () => import('./commands/fsck.js'),
    'local_data',
    '--repair',
  ],
  ['stream s', 'manage streams', () => import('./commands/stream.js'), 'create dev', 'list --json'],
  [
    'topic t',
    'manage topics',
    () => import('./commands/topic.js'),
    'create dev events 2 none 7days',
    'get dev events',
  ],
  [
    'partition p',
    "add or remove a topic's partitions",
    () => import('./commands/partition.js'),
    'create dev events 2',
  ],
  [
    'segment seg',
    "delete a partition's oldest segments",
    () => import('./commands/segment.js'),
    'delete dev events 0 3',
  ],
  [
    'message m',
    'send, poll and follow messages, and delete keys',
    () => import('./commands/message.js'),
    'send dev events "hello world"',
    'send dev events --input-file events.txt',
    'poll --first -m 10 dev events 0',
    'tail dev events',
  ],
  [
    'consumer-group g',
    'manage consumer groups',
    () => import('./commands/consumer-group.js'),
    'create dev events billing',
    'get dev events billing',
  ],
  [
    'consumer-offset o',
    'read and set stored offsets',
    () => import('./commands/consumer-offset.js'),
    'set --kind consumer-group billing dev events 0 41',
  ],
  [
    'user u',
    'manage users and their permissions',
    () => import('./commands/user.js'),
    'create reader -g read_streams,poll_messages',
  ],
  ['pat', 'manage your personal access tokens', () => import('./commands/pat.js'), 'create deploy 30days'],
  ['client c', 'show connected clients', () => import('./commands/client.js'), 'list'],
  [
    'cluster cl',
    "show and manage a cluster's nodes",
    () => import('./commands/cluster.js'),
    'status',
    'partitions --condition lagging',
    'drain node-3 --wait',
  ],
  ['options', 'list the options that --set takes', () => import('./commands/options.js'), 'topic'],
  ['me', 'show this connection as the broker sees it', () => import('./commands/me.js')],
  ['stats', "show the broker's statistics", () => import('./commands/stats.js'), '--json'],
  [
    'snapshot',
    'save troubleshooting data as a zip file',
    () => import('./commands/snapshot.js'),
    '--out-dir reports',
  ],
  ['ping', 'time a round trip to the broker', () => import('./commands/ping.js'), '--count 5'],
  ['login li', 'log in for the commands that follow', () => import('./commands/login.js'), '-u reader 8h'],
  ['logout lo', 'end that login', () => import('./commands/logout.js')],
  ['session sess', 'show that login', () => import('./commands/session.js'), 'status'],
  [
    'context ctx',
    'name brokers and switch between them',
    () => import('./commands/context.js'),
    'create staging --tcp-server-address 127.0.0.1:9000 -u reader',
    'use staging',
  ],
  [
    'app',
    'run WebAssembly applications in the broker',
    () => import('./commands/app.js'),
    'new hello',
    'build hello',
    'install hello/hello.wasm',
    'start hello.wasm --capabilities log --arg world --attach',
    'list',
  ],
  [
    'connectors',
    'move records between topics and other systems',
    () => import('./commands/connectors.js'),
    'run connectors.toml',
    'check connectors.toml',
    'status',
  ],
  ['backup', 'copy a running broker', () => import('./commands/backup.js'), '/backups/galgo'],
  [
    'restore',
    'rebuild a data directory from a backup or the archive',
    () => import('./commands/restore.js'),
    '/backups/galgo restored_data',
  ],
  ['seed', 'fill the broker with sample data', () => import('./commands/seed.js'), '--messages 10000'],
  ['shell', 'run commands interactively', () => import('./commands/shell.js')],
  [
    'bench',
    'measure throughput and latency',
    () => import('./commands/bench.js'),
    'pinned-producer',
    '--duration 10s --rate-limit 100MB balanced-producer-and-consumer-group',
    'shards',
  ],
  [
    'certs',
    'make and revoke TLS certificates',
    () => import('./commands/certs.js'),
    'generate',
    'issue --user alice --namespace dev',
  ],
  [
    'completion',
    'print the script that completes commands',
    () => import('./commands/completion.js'),
    'bash >> ~/.bashrc',
  ],
];

const QUICK_START = [
  'serve',
  'stream create dev',
  'topic create dev events 2',
  'message send --partition-id 0 dev events "hello world"',
  'message poll --first dev events 0',
];

const exampleText = (lines: string[]) => `\nExamples:${lines.map((line) => `\n  galgo ${line}`).join('')}`;

/** Gives one of the program's commands its arguments and subcommands. */
export async function loadCommand(command: Command): Promise<void> {
  const entry = COMMANDS.find(([names]) => names.split(' ')[0] === command.name());
  if (entry === undefined) return;
  const [, , load, ...examples] = entry;
  (await load()).define(command);
  if (examples.length > 0)
    command.addHelpText('after', exampleText(examples.map((line) => `${command.name()} ${line}`)));
  acceptGlobalOptions(command);
}

/** A program parses one command line. */
export function createProgram(): Command {
  const manifest = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
  const program = new Command('galgo')
    .description(manifest.description)
    .version(manifest.version)
    .enablePositionalOptions()
    .configureOutput({ outputError: (text, write) => write(printableLines(text)) })
    .showHelpAfterError('(add --help for usage)')
    .addHelpText('after', exampleText(QUICK_START))
    .exitOverride();
  for (const option of globalOptions()) program.addOption(option);
  program.addOption(new Option('--generate <shell>', 'the same as the completion command'));

  for (const [names, summary] of COMMANDS) {
    const [name = '', ...aliases] = names.split(' ');
    program.command(name).aliases(aliases).summary(summary).description(summary);
  }
  // Commander's own `help` would describe a command before it has been loaded.
  program
    .command('help [command...]')
    .description('describe a command')
    .action(async (names: string[]) => {
      await createProgram().parseAsync([...names, '--help'], { from: 'user' });
    });
  return program.hook('preSubcommand', (_, command) => loadCommand(command));
}

/** Runs a command line. A failure is printed and becomes the exit code. */
export async function runProgram(program: Command, words: readonly string[]): Promise<void> {
  const [first = '', ...rest] = words;
  const isGenerate = /^--generate(=|$)/.test(first);
  try {
    await program.parseAsync(isGenerate ? ['completion', ...first.split('=').slice(1), ...rest] : words, {
      from: 'user',
    });
  } catch (error) {
    // Commander has printed its own errors, but not one from a parser that an action called.
    if (!(error instanceof CommanderError)) reportFailure(error);
    else if (error instanceof InvalidArgumentError) reportFailure(new CliError('usage', error.message));
    else if (error.exitCode !== 0) process.exitCode = ExitCode.usage;
  }
}
