import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { BuildError, buildApp } from '../../apps/build.js';
import { checkModuleSize } from '../../apps/modules.js';
import { MAIN_FILE, scaffold } from '../../apps/scaffold.js';
import { RESTART_POLICIES, splitList } from '../../apps/spec.js';
import type { AppStatus, LogPage, LogRecord } from '../../apps/supervisor/messages.js';
import { printable, printableLines } from '../../base/printable.js';
import { listModeOption, repeated, subcommand } from '../arguments.js';
import { CliError } from '../failure.js';
import { untilInterrupted } from '../interrupt.js';
import { asSize, asTime, type Columns } from '../output.js';
import { action, type Session } from '../session.js';

const LOG_WAIT_MS = 5000;

interface StartOptions {
  readonly entrypoint?: string;
  readonly name?: string;
  readonly capabilities?: string[];
  readonly arg?: string[];
  readonly restart?: string;
  readonly logUri?: string;
  readonly runAs?: string;
  readonly attach?: boolean;
}

const COLUMNS: Columns<AppStatus> = {
  name: 'Application',
  state: 'State',
  exitCode: 'Exit code',
  restart: 'Restart',
  restarts: 'Restarts',
  user: 'User',
  memoryBytes: ['Memory', asSize],
  slowed: 'Slowed for',
  reason: 'Last failure',
};

const moreOfList = (text: string, earlier: string[] = []) => [...earlier, ...splitList(text)];

function formatRecord({ timestamp, level, app, source, message, fields }: LogRecord): string {
  const pairs = Object.entries(fields).map(([name, value]) => ` ${name}=${JSON.stringify(value)}`);
  const speaker = source === 'guest' ? `${app}:` : `[${app}]`;
  return `${asTime(timestamp)} ${level.toUpperCase().padEnd(5)} ${speaker} ${message}${pairs.join('')}`;
}

/** Following ends with the application, whose failure is then the command's. Ctrl-C leaves it running. */
async function printLogs({ connect, output }: Session, name: string, follows: boolean): Promise<void> {
  const connection = await connect();
  await untilInterrupted(async (signal) => {
    for (let from = 0; !signal.aborted; ) {
      const page = await connection
        .manage<LogPage>('apps.logs', { name, from, waitMs: follows ? LOG_WAIT_MS : 0 }, { signal })
        .catch((error) => {
          if (!signal.aborted) throw error;
        });
      if (!page) return;
      if (page.missedCount > 0) process.stderr.write(`${page.missedCount} records are no longer kept.\n`);
      const lines = page.records.map((record) =>
        output.isJson ? JSON.stringify(record) : formatRecord(record),
      );
      await output.stream(lines.map((line) => `${printable(line)}\n`).join(''));
      if (follows && page.ended?.state === 'failed')
        throw new CliError('failed', `${name} failed. ${page.ended.reason}`);
      if (!follows || page.ended) return;
      from = page.next;
    }
  });
}

async function build(
  { options, output }: Session<{ readonly out?: string; readonly optimize: boolean }>,
  path: string,
) {
  const isFolder = statSync(path, { throwIfNoEntry: false })?.isDirectory();
  const file =
    options.out ??
    (isFolder ? join(path, `${basename(resolve(path))}.wasm`) : path.replace(/\.ts$/, '.wasm'));
  const module = await buildApp(isFolder ? join(path, MAIN_FILE) : path, options).catch((error) => {
    if (error instanceof BuildError) process.stderr.write(printableLines(error.diagnostics));
    throw error;
  });
  mkdirSync(dirname(file), { recursive: true });
  writeFileSync(file, module);
  output.done(`Built ${file} (${asSize(module.length)}).`, { file, sizeBytes: module.length });
}

async function install({ connect, output }: Session, file: string, path = basename(file)) {
  const stats = statSync(file, { throwIfNoEntry: false });
  if (!stats?.isFile())
    throw new CliError('notFound', `There is no file ${file}. Make one with: galgo app build`);
  checkModuleSize(stats.size, file);
  const input = { path, base64: readFileSync(file, 'base64') };
  const installed = await (await connect()).manage<{ entrypoints: string[] }>('apps.install', input);
  output.done(`Installed ${path}. Its entrypoints: ${installed.entrypoints.join(', ')}.`, installed);
}

async function start(session: Session<StartOptions>, path: string) {
  const { entrypoint, name, capabilities, arg: args, restart, logUri, runAs: user, attach } = session.options;
  const spec = { path, entrypoint, name, capabilities, args, restart, logUri, user };
  const status = await (await session.connect()).manage<AppStatus>('apps.start', spec);
  if (attach) await printLogs(session, status.name, true);
  else session.output.done(`Started ${status.name}.`, status);
}

async function stop({ connect, output }: Session, name: string) {
  const status = await (await connect()).manage<AppStatus>('apps.stop', { name });
  output.done(
    status.state === 'stopped' ? `Stopped ${name}.` : `${name} had already ${status.state}.`,
    status,
  );
}

export function define(parent: Command): void {
  subcommand(parent, 'new', 'make a project for an application')
    .argument('<folder>', 'where, and so its name')
    .action(
      action(({ output }, folder: string) =>
        output.done(`Made ${join(folder, MAIN_FILE)}. Next, in ${folder}: npm install && galgo app build`, {
          folder,
          files: scaffold(folder),
        }),
      ),
    );

  subcommand(parent, 'build', 'compile an application to WebAssembly')
    .argument('[source]', `a project's folder, or a .ts file`, '.')
    .option('-o, --out <file>', 'the module to write (default: beside the source)')
    .option('--no-optimize', 'compile sooner, to slower code')
    .action(action(build));

  subcommand(parent, 'install', "copy a module into the broker's modules folder")
    .argument('<file>', 'a .wasm file')
    .argument('[path]', "its path there (default: the file's name)")
    .action(action(install));

  subcommand(parent, 'start', 'start an application')
    .argument('<path>', 'an installed module')
    .option('-e, --entrypoint <name>', 'the function to run (default: start)')
    .option('--name <name>', "what to call it (default: the module's name)")
    .option(
      '-c, --capabilities <list>',
      'what it may do, such as log,topic-read:dev/events; repeatable',
      moreOfList,
    )
    .option('-a, --arg <value>', 'its next argument, such as hello or u16:7000; repeatable', repeated(String))
    .addOption(
      new Option('--restart <policy>', 'when to run it again (default: never)').choices(RESTART_POLICIES),
    )
    .option('--log-uri <uri>', 'a topic for its log, such as galgo://dev/logs')
    .option('--run-as <user>', 'the user whose rights it has (default: you)')
    .option('--attach', 'follow its log until it ends')
    .action(action(start));

  subcommand(parent, 'stop', 'stop an application and its children')
    .argument('<name>', "the application's name")
    .action(action(stop));

  subcommand(parent, 'list l', 'list applications, and how they ended')
    .addOption(listModeOption())
    .action(
      action(async ({ connect, output }) => {
        const statuses = await (await connect()).inspect<AppStatus[]>('apps.list');
        if (output.isJson) output.json(statuses);
        else output.list(statuses, COLUMNS);
      }),
    );

  subcommand(parent, 'logs', "print an application's latest log records")
    .argument('<name>', "the application's name")
    .option('-f, --attach', 'follow it until the application ends')
    .action(
      action((session: Session<{ readonly attach?: boolean }>, name: string) =>
        printLogs(session, name, session.options.attach === true),
      ),
    );
}
