import { existsSync, readFileSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { parse as parseToml, TomlError } from 'smol-toml';
import type { Config } from './config.js';
import { ConfigError } from './config-error.js';
import {
  DEFAULT_ROOT,
  type Environment,
  readVariable,
  rootInEnvironment,
  warnOfUnknownVariables,
  writtenInEnvironment,
} from './environment.js';
import { formatSize, MiB } from './quantities.js';
import { resolveWritten } from './resolve.js';
import { decodeText } from './text.js';
import { writtenIn } from './written.js';

export interface LoadOptions {
  readonly path?: string | undefined;
  readonly env: Environment;
  readonly cwd: string;
  readonly withDefaultRootCredentials?: boolean | undefined;
}

export interface LoadedConfig {
  readonly config: Config;
  readonly warnings: readonly string[];
  /** The file that was read; undefined when the built-in defaults were used. */
  readonly source: string | undefined;
}

const MAX_FILE_BYTES = MiB;

export function parseFile(path: string): unknown {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (stats === undefined) throw new Error('there is no such file.');
    if (!stats.isFile() && !stats.isFIFO()) throw new Error('it is not a file.');
    if (stats.size > MAX_FILE_BYTES) throw new Error(`it is larger than ${formatSize(MAX_FILE_BYTES)}.`);
    const text = decodeText(readFileSync(path), 'it');
    // No TOML document starts with a brace, so the content decides, whatever the file is called.
    return /\.json$/i.test(path) || text.trimStart().startsWith('{') ? JSON.parse(text) : parseToml(text);
  } catch (error) {
    throw new ConfigError(`Cannot read the settings in ${path}: ${explain(error)}`, { cause: error });
  }
}

function explain(error: unknown): string {
  const [firstLine] = (error instanceof Error ? error.message : String(error)).split('\n');
  if (error instanceof TomlError) return `line ${error.line}, column ${error.column}: ${firstLine}.`;
  return error instanceof SyntaxError ? `it is not valid JSON: ${firstLine}` : `${firstLine}`;
}

/** Built-in defaults, overridden by the file, overridden by the environment. Throws `ConfigError`. */
export function loadConfig({ path, env, cwd, withDefaultRootCredentials }: LoadOptions): LoadedConfig {
  const named = path ?? readVariable(env, 'CONFIG_PATH')?.value;
  const candidate = resolve(cwd, named ?? 'configs/server.toml');
  const source = named !== undefined || existsSync(candidate) ? candidate : undefined;
  const written = new Map([
    ...(source ? writtenIn(parseFile(source), source) : []),
    ...writtenInEnvironment(env),
  ]);
  const root = rootInEnvironment(env) ?? (withDefaultRootCredentials ? DEFAULT_ROOT : undefined);
  return { config: resolveWritten(written, { cwd, root }), warnings: warnOfUnknownVariables(env), source };
}
