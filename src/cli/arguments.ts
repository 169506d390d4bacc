/** Parsers for arguments and option values. Commander adds the name of whichever was wrong. */
import { Argument, type Command, InvalidArgumentError, Option } from 'commander';
import { parseDuration, parseSize } from '../config/quantities.js';

export const MAX_U32 = 0xffff_ffff;

export function wholeNumber(min: number, max = MAX_U32): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${min} to ${max}.`);
  };
}

export const offset = wholeNumber(0, Number.MAX_SAFE_INTEGER);

export function name(text: string): string {
  if (text !== '' && Buffer.byteLength(text) <= 255) return text;
  throw new InvalidArgumentError('A name has 1 to 255 bytes.');
}

export function sizeBytes(text: string): number {
  const bytes = parseSize(text);
  if (bytes) return bytes;
  throw new InvalidArgumentError('Give a size above zero, such as 500MB or 1GiB.');
}

export function durationMs(text: string): number {
  const ms = parseDuration(text);
  if (ms !== undefined) return ms;
  throw new InvalidArgumentError('Give a duration, such as 500ms, 10s or "7 days".');
}

export function meansUnlimited(text: string): boolean {
  return /^(unlimited|none|never)$/i.test(text);
}

/** In microseconds. */
export function expiryMicros(text: string): number {
  if (meansUnlimited(text)) return Infinity;
  const micros = Math.round(durationMs(text) * 1000);
  if (micros > 0 && Number.isSafeInteger(micros)) return micros;
  throw new InvalidArgumentError('Give a duration above zero and under 285 years, or "never".');
}

export function repeated<Value>(parse: (text: string) => Value) {
  return (text: string, earlier: Value[] = []) => [...earlier, parse(text)];
}

export function choice(usage: string, description: string, names: string[]): Argument {
  return new Argument(usage, description).choices(names);
}

export function listModeOption(): Option {
  return new Option('-l, --list-mode <mode>', 'a table, or bare rows with tabs between').choices([
    'table',
    'list',
  ]);
}

/** Iggy's command line takes this flag and drops it, since the broker chooses every id. */
export function ignoredIdOption(of: string): Option {
  return new Option(`-${of[0]}, --${of}-id <id>`).hideHelp();
}

/** `action` finds out whether a name of digits is an id. */
const PLACES = {
  stream: ['<stream>', "the stream's name or id", name],
  topic: ['<topic>', "the topic's name or id", name],
  partition: ['<partition>', "the partition's id, from 0", wholeNumber(0)],
  group: ['<group>', "the group's name or id", name],
  consumer: ['<consumer>', "the consumer's or group's name or id", name],
  user: ['<user>', "the user's name or id", name],
} as const;

/** Adds a subcommand. `names` is its name and alias; `places` are its first arguments. */
export function subcommand(
  parent: Command,
  names: string,
  description: string,
  ...places: (keyof typeof PLACES)[]
): Command {
  const [commandName = '', ...aliases] = names.split(' ');
  const command = parent.command(commandName).aliases(aliases).description(description);
  for (const place of places) {
    const [usage, help, parse] = PLACES[place];
    command.argument<string | number>(usage, help, parse);
  }
  return command;
}

/** A time without a zone would mean something else on each machine. */
export function timestampMicros(text: string): number {
  const ms = /^\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*(Z|[+-]\d\d:\d\d)$/i.test(text)
    ? Date.parse(text)
    : Number.NaN;
  if (!(ms >= 0)) throw new InvalidArgumentError('Give a time with its zone, such as 2026-01-31T09:00Z.');
  // `Date` takes February 31 for a day in March.
  const day = text.slice(0, 10);
  if (!new Date(day).toISOString().startsWith(day)) throw new InvalidArgumentError('There is no such day.');
  return ms * 1000;
}
