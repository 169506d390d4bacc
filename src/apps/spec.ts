/** What to start, and how. */
import { AppError } from './abi.js';
import { parseCapability } from './capabilities.js';

export const RESTART_POLICIES = ['never', 'on-failure', 'always'] as const;
const MAX_CAPABILITIES = 128;

export interface WrittenSpec {
  readonly path: string;
  readonly entrypoint?: string | undefined;
  readonly name?: string | undefined;
  readonly capabilities?: readonly string[] | undefined;
  /** The type of each argument, for those that do not give their own. */
  readonly params?: readonly string[] | undefined;
  readonly args?: readonly string[] | undefined;
  readonly restart?: string | undefined;
  readonly logUri?: string | undefined;
  readonly user?: string | undefined;
}

export type Spec = ReturnType<typeof checkSpec>;

const invalid = (message: string) => new AppError('invalid', message);

/** A backslash keeps the next character from separating, and stays for a later split. */
function split(text: string, separator: ',' | ';'): string[] {
  const parts = [''];
  for (const piece of text.match(/\\.|./gs) ?? []) {
    if (piece === separator) parts.push('');
    else parts[parts.length - 1] += piece;
  }
  return parts;
}

const withoutEscapes = (text: string) => text.replace(/\\([\\,;])/g, '$1');
export const splitList = (text: string) => (text.trim() === '' ? [] : split(text, ',').map(withoutEscapes));

const KEYS = ['path', 'entrypoint', 'name', 'capabilities', 'params', 'args', 'restart', 'log_uri', 'user'];

/** Reads `path=…;entrypoint=…;capabilities=…;args=…`. */
export function parseSpec(text: string): WrittenSpec {
  const values = new Map<string, string>();
  for (const part of split(text, ';').filter((each) => each.trim())) {
    const [, written = '', value] = /^([^=]*)=(.*)$/s.exec(part) ?? [];
    const key = written.trim().toLowerCase().replace('-', '_');
    if (value === undefined || !KEYS.includes(key)) {
      throw invalid(
        `${JSON.stringify(part.slice(0, 80))} is not key=value, with a key of ${KEYS.join(', ')}.`,
      );
    }
    if (values.has(key)) throw invalid(`The key ${key} is given twice.`);
    values.set(key, value);
  }
  const one = (key: string) => (values.has(key) ? withoutEscapes(values.get(key) ?? '').trim() : undefined);
  const list = (key: string) => splitList(values.get(key) ?? '');
  const path = one('path');
  if (!path) throw invalid('An application needs a path, as in path=filter.wasm.');
  return {
    path,
    entrypoint: one('entrypoint'),
    name: one('name'),
    capabilities: list('capabilities'),
    params: list('params'),
    args: list('args'),
    restart: one('restart'),
    logUri: one('log_uri'),
    user: one('user'),
  };
}

function defaultName(path: string, entrypoint: string): string {
  const stem = path.replace(/^.*[/\\]|\.wasm$/gi, '');
  return (entrypoint === 'start' ? stem : `${stem}.${entrypoint}`).replace(/[^\w.-]|^\W/g, '_').slice(0, 64);
}

function logTopicOf(uri: string) {
  const [, stream, topic] = /^(?:galgo:\/\/|\/)?([^/]+)\/([^/]+)$/.exec(uri) ?? [];
  if (stream !== undefined && topic !== undefined) return { stream, topic };
  throw invalid(`A log URI names a topic, as galgo://dev/logs does. ${JSON.stringify(uri)} does not.`);
}

export function checkSpec(written: WrittenSpec) {
  const { path, entrypoint = 'start', capabilities = [], params = [], args = [], logUri } = written;
  const name = written.name ?? (defaultName(path, entrypoint) || 'app');
  if (!/^\w[\w.-]{0,63}$/.test(name)) {
    throw invalid(
      `A name has up to 64 letters, digits, dots, dashes and underscores, unlike ${JSON.stringify(name)}.`,
    );
  }
  const restart = RESTART_POLICIES.find(
    (policy) => policy === (written.restart ?? 'never').toLowerCase().replace('_', '-'),
  );
  if (restart === undefined) throw invalid(`restart is one of ${RESTART_POLICIES.join(', ')}.`);
  if (capabilities.length > MAX_CAPABILITIES) {
    throw invalid(`An application may have ${MAX_CAPABILITIES} capabilities.`);
  }
  return {
    name,
    path,
    entrypoint,
    capabilities: [...new Set(capabilities.map(parseCapability))],
    params,
    args,
    restart,
    logTopic: logUri === undefined ? undefined : logTopicOf(logUri),
  };
}
