import { createInterface } from 'node:readline/promises';
import type { Command } from 'commander';
import { split } from 'shlex';
import { decodeLines } from '../../config/text.js';
import { complete } from '../complete.js';
import { CliError, ExitCode, reportFailure } from '../failure.js';
import { type GlobalOptions, optionsOf } from '../global-options.js';
import { DEFAULT_CONTEXT, readHomeFile, writeHomeFile } from '../home.js';
import { createProgram, runProgram } from '../program.js';
import { action, type Session } from '../session.js';
import type { Target } from '../target.js';

const HISTORY_LINES = 1000;
const MAX_KEPT_LINE_LENGTH = 4096;
const MAX_LINE_LENGTH = 1024 * 1024;
const OUTSIDE_ONLY = ['serve', 'shell'];
const LOGIN_OPTIONS = ['username', 'password', 'token', 'tokenName'] as const;
const ADDRESS_OPTIONS = [
  'tcpServerAddress',
  'websocketServerAddress',
  'quicServerAddress',
  'httpServerAddress',
  'httpApiUrl',
] as const;

const hasAddress = (options: GlobalOptions) => ADDRESS_OPTIONS.some((key) => options[key] !== undefined);

function holdsSecret(command: Command): boolean {
  const takesPassword = command.parent?.name() === 'user' && ['create', 'password'].includes(command.name());
  if (command.name() === 'help' || (takesPassword && command.args.length > 1)) return true;
  for (let level: Command | null = command; level; level = level.parent) {
    if (['password', 'token'].some((key) => level?.getOptionValueSource(key) === 'cli')) return true;
  }
  return false;
}

function checkAllowed(command: Command): void {
  if (OUTSIDE_ONLY.includes(command.name()))
    throw new CliError('usage', `Run galgo ${command.name()} outside the shell.`);
  if (command.name() === 'send' && command.args.length <= 2 && (command.opts().inputFile ?? '-') === '-') {
    throw new CliError('usage', 'The shell itself reads standard input, so give messages or --input-file.');
  }
}

/** Those of the shell's options that a command takes over. */
function inheritedBy(command: Command, shellOptions: GlobalOptions): GlobalOptions {
  const own = optionsOf<{ readonly serverAddress?: string }>(command);
  const without = (...keys: (keyof GlobalOptions)[]) =>
    Object.fromEntries(Object.entries(shellOptions).filter(([key]) => !keys.some((each) => each === key)));
  // The shell's login is for the shell's broker, and is never stored in a context.
  if (hasAddress(own) || command.parent?.name() === 'context')
    return without(...LOGIN_OPTIONS, ...ADDRESS_OPTIONS, 'context', 'transport');
  if (own.serverAddress || own.context) return without(...LOGIN_OPTIONS, ...ADDRESS_OPTIONS, 'context');
  const namesOtherLocalBroker = own.config && !hasAddress(shellOptions);
  if (namesOtherLocalBroker || own.username || own.token || own.tokenName) return without(...LOGIN_OPTIONS);
  return shellOptions;
}

/** Resolves to whether the line is known to hold no secret. Of a line that did not parse, nobody knows. */
async function runLine(line: string, shellOptions: GlobalOptions): Promise<boolean> {
  let isHarmless = false;
  const program = createProgram().hook('preAction', (root, command) => {
    checkAllowed(command);
    isHarmless = !holdsSecret(command);
    const own = optionsOf(command);
    for (const [key, value] of Object.entries(inheritedBy(command, shellOptions))) {
      if (!(key in own)) root.setOptionValueWithSource(key, value, 'config');
    }
  });
  process.exitCode = 0;
  try {
    const words = split(line);
    await runProgram(program, words[0] === 'galgo' ? words.slice(1) : words);
  } catch (error) {
    reportFailure(error);
  }
  return isHarmless && Number(process.exitCode) !== ExitCode.usage;
}

async function completeLine(line: string): Promise<[string[], string]> {
  const words = line.trimStart().split(/\s+/);
  const partial = words.pop() ?? '';
  return [(await complete(words, partial)).map((word) => `${word} `), partial];
}

/** Undefined at Ctrl-D. The terminal is held only while a line is typed, so commands can ask and be interrupted. */
function readLine(history: readonly string[]): Promise<string | undefined> {
  const { stdin: input, stderr: output } = process;
  const reader = createInterface({
    input,
    output,
    prompt: 'galgo> ',
    history: [...history],
    historySize: HISTORY_LINES,
    completer: completeLine,
  });
  return new Promise<string | undefined>((resolve) => {
    const breakLine = (line: string | undefined) => () => {
      output.write('\n');
      resolve(line);
    };
    reader.once('line', resolve).once('SIGINT', breakLine('')).once('close', breakLine(undefined)).prompt();
  }).finally(() => reader.removeAllListeners('close').close());
}

const isExit = (line: string) => /^(exit|quit)$/.test(line);
const isCommand = (line: string) => line !== '' && !line.startsWith('#');

async function converse(options: GlobalOptions): Promise<void> {
  const readHistory = () => (readHomeFile('history') ?? '').split('\n').filter(Boolean);
  // A command that listens for Ctrl-C, such as tail, ends by itself. Any other can end only with the shell.
  process.on('SIGINT', function exitUnlessHandled() {
    if (process.listeners('SIGINT').at(-1) === exitUnlessHandled) process.exit(ExitCode.interrupted);
  });
  process.stderr.write('Type a command, help or exit. Tab completes.\n');
  for (;;) {
    const line = (await readLine(readHistory()))?.trim();
    if (line === undefined || isExit(line)) break;
    if (!isCommand(line) || !(await runLine(line, options)) || line.length > MAX_KEPT_LINE_LENGTH) continue;
    const history = [line, ...readHistory().filter((earlier) => earlier !== line)];
    writeHomeFile('history', `${history.slice(0, HISTORY_LINES).join('\n')}\n`);
  }
  process.exitCode = 0;
}

/** A script stops at its first failure. */
async function runScript(options: GlobalOptions): Promise<void> {
  for await (const lines of decodeLines(process.stdin, 'Standard input', MAX_LINE_LENGTH)) {
    for (const line of lines.map((text) => text.trim()).filter(isCommand)) {
      if (isExit(line)) return;
      await runLine(line, options);
      if (process.exitCode) return;
    }
  }
}

/** Options that keep to this broker whatever context is active. Only TCP has its address from a context. */
function pinnedTo({ isLocal, route, name }: Target): GlobalOptions {
  // An address would lose the TLS that the local settings ask for.
  if (isLocal) return { context: DEFAULT_CONTEXT };
  return route.transport === 'tcp' ? { tcpServerAddress: name } : {};
}

async function shell({ options, target }: Session): Promise<void> {
  // A password is asked for once, and a change of context does not take it to another broker.
  const hasLogin = (options.username ?? options.token) !== undefined;
  const inherited = {
    ...options,
    ...(hasLogin && { ...pinnedTo(target()), ...(await target().credentials()) }),
  };
  await (process.stdin.isTTY ? converse(inherited) : runScript(inherited));
}

export function define(command: Command): void {
  command.action(action(shell));
}
