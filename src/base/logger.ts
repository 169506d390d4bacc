import { createRequire } from 'node:module';
import { type DestinationStream, destination, type Logger, pino } from 'pino';
import { printable, printableLines } from './printable.js';

export type { Logger };

const LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'silent'] as const;
const MAX_UNWRITTEN_BYTES = 1024 * 1024;

export interface Logging {
  readonly level: (typeof LEVELS)[number];
  readonly format: 'auto' | 'pretty' | 'json';
}

const taps = new WeakMap<Logger, (line: string) => void>();

/** From now on, `tap` too gets each line of `logger` and its children, as JSON. Undefined ends that. */
export function tapLogger(logger: Logger, tap: ((line: string) => void) | undefined): void {
  if (tap) taps.set(logger, tap);
  else taps.delete(logger);
}

function standardOutput(): DestinationStream {
  // Synchronous, so that the line which explains an exit is written before it.
  const output = destination({ dest: 1, sync: true, maxLength: MAX_UNWRITTEN_BYTES });
  // A log file on a full disk must not stop the broker, and there is nowhere left to report it.
  output.on('error', () => {});
  return output;
}

function escapeField(key: string, value: unknown): unknown {
  if (typeof value !== 'string') return value;
  return key === 'stack' ? printableLines(value) : printable(value);
}

function prettyFormatter(colorize: boolean): (line: string) => string {
  // Loaded here, so that a broker which logs JSON does not pay for it.
  const { prettyFactory } = createRequire(import.meta.url)('pino-pretty') as typeof import('pino-pretty');
  const prettify = prettyFactory({ colorize, singleLine: true, ignore: 'pid,hostname' });
  return (line) => prettify(JSON.parse(line, escapeField));
}

/** Each step of `verbosity` lowers the level by one. Writes to standard output unless given `output`. */
export function createLogger(logging: Logging, verbosity = 0, output?: DestinationStream): Logger {
  const level = LEVELS[Math.max(0, LEVELS.indexOf(logging.level) - verbosity)] ?? logging.level;
  const isTerminal = output === undefined && process.stdout.isTTY === true;
  const isPretty = logging.format === 'pretty' || (logging.format === 'auto' && isTerminal);
  const format = isPretty ? prettyFormatter(isTerminal && process.stdout.hasColors()) : printableLines;
  const sink = output ?? standardOutput();
  const write = (line: string) => {
    sink.write(format(line));
    taps.get(logger)?.(line);
  };
  const logger: Logger = pino({ level }, { write });
  return logger;
}
