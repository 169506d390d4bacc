import { closest } from 'fastest-levenshtein';
import type { Config } from './config.js';
import { ConfigError } from './config-error.js';
import { ALL_SETTINGS } from './settings.js';
import type { Written } from './written.js';

export type Environment = Readonly<Record<string, string | undefined>>;

export const DEFAULT_ROOT = { username: 'iggy', password: 'iggy' } as const;

/** Variables that are not settings. The last three are the command line's login. */
const OTHER_NAMES = [
  'CONFIG_PATH',
  'ROOT_USERNAME',
  'ROOT_PASSWORD',
  'USERNAME',
  'PASSWORD',
  'TOKEN',
] as const;
const spellings = (name: string) => [`GALGO_${name}`, `IGGY_${name}`];

const KNOWN_VARIABLES = [
  ...ALL_SETTINGS.flatMap(({ variable, iggyVariables }) => [variable, ...iggyVariables]),
  ...OTHER_NAMES.flatMap(spellings),
  'GALGO_HOME',
];

/** An empty variable counts as unset, as compose files and unit files produce them. */
function firstSet(env: Environment, names: readonly string[]) {
  const origin = names.find((name) => env[name]);
  return origin === undefined ? undefined : { origin, value: env[origin] ?? '' };
}

/** Reads `GALGO_<name>`, or else `IGGY_<name>`. */
export function readVariable(env: Environment, name: (typeof OTHER_NAMES)[number]) {
  return firstSet(env, spellings(name));
}

export function writtenInEnvironment(env: Environment): Written {
  return new Map(
    ALL_SETTINGS.flatMap(({ name, variable, iggyVariables }) => {
      const found = firstSet(env, [variable, ...iggyVariables]);
      return found ? [[name, found]] : [];
    }),
  );
}

/** Names only: the value of a misspelt variable may be a password. */
export function warnOfUnknownVariables(env: Environment): string[] {
  const ours = KNOWN_VARIABLES.filter((name) => name.startsWith('GALGO_'));
  return Object.keys(env)
    .filter((name) => /^(GALGO|IGGY)_/i.test(name) && !KNOWN_VARIABLES.includes(name))
    .map((name) =>
      /^IGGY_/i.test(name)
        ? `${name} is ignored: Galgo has no such setting.`
        : `${name} is ignored: there is no such setting. Did you mean ${closest(name.toUpperCase(), ours)}?`,
    );
}

/** Iggy's clients refuse to send a name or password outside these lengths. */
export function checkCredential(kind: 'username' | 'password', value: string, origin: string): string {
  const maxBytes = kind === 'username' ? 50 : 100;
  const bytes = Buffer.byteLength(value);
  if (bytes < 3 || bytes > maxBytes) {
    throw new ConfigError(`${origin}: the root ${kind} must be 3 to ${maxBytes} bytes long, not ${bytes}.`);
  }
  return value;
}

export function rootInEnvironment(env: Environment): Config['root'] {
  const username = readVariable(env, 'ROOT_USERNAME');
  const password = readVariable(env, 'ROOT_PASSWORD');
  if (password === undefined) {
    if (username === undefined) return undefined;
    throw new ConfigError(`${username.origin} is set, so GALGO_ROOT_PASSWORD must be set too.`);
  }
  return {
    username: username ? checkCredential('username', username.value, username.origin) : DEFAULT_ROOT.username,
    password: checkCredential('password', password.value, password.origin),
  };
}
