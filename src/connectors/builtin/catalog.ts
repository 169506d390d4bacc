/** The built-in plugins and their options. Their code is loaded only where they run. */
import { z } from 'zod/v3';
import { directory, flag, oneOf, size } from '../../config/kinds.js';
import { GiB, KiB, MiB } from '../../config/quantities.js';
import { byDefault, type Keys, kind, optional, table, tableOf, text, texts, type Values } from '../tables.js';

export type Role = 'source' | 'sink' | 'transform';

const path = kind(directory.allowed.replace('directory', 'file'), directory.schema);

const urlLike = (example: string, pattern: RegExp) =>
  kind(`a URL such as "${example}"`, z.string().trim().regex(pattern));
const httpUrl = urlLike('https://example.com/hook', /^https?:\/\/\S+$/i);
const scalar = z.union([z.string(), z.number(), z.boolean()]);
const bound = optional(kind('a number or text', z.union([z.string(), z.number()])));

function isPattern(source: string): boolean {
  try {
    return Boolean(new RegExp(source, 'u'));
  } catch {
    return false;
  }
}

const headers = tableOf('header names and their text, on one line and in Latin-1', text);

function areHeaders(pairs: [string, string][]): boolean {
  try {
    return pairs.length === 0 || Boolean(new Headers(pairs));
  } catch {
    return false;
  }
}

const http = {
  url: kind(httpUrl.allowed, httpUrl.schema.refine(URL.canParse)),
  headers: byDefault(kind(headers.allowed, headers.schema.refine(areHeaders)), {}),
};
const postgres = {
  url: urlLike('postgres://user:password@host/database', /^postgres(ql)?:\/\//i),
  schema: optional(text),
  table: text,
  key_columns: optional(texts),
};

const KEYS = {
  file: { path },
  fileSource: { path, layout: byDefault(oneOf('auto', 'lines', 'array'), 'auto') },
  httpSource: {
    ...http,
    records_field: optional(text),
    cursor_field: optional(text),
    cursor_parameter: byDefault(text, 'after'),
    follow_links: optional(flag),
    max_response_size: byDefault(size(KiB, 256 * MiB), '16 MiB'),
  },
  httpSink: {
    ...http,
    method: byDefault(oneOf('post', 'put', 'patch'), 'post'),
    body: byDefault(oneOf('ndjson', 'array', 'single'), 'ndjson'),
  },
  postgresSource: {
    ...postgres,
    tracking_column: byDefault(text, 'id'),
    columns: optional(texts),
    wait_for: byDefault(oneOf('auto', 'writers', 'all'), 'auto'),
  },
  postgresSink: {
    ...postgres,
    payload_column: optional(text),
    unknown_fields: byDefault(oneOf('reject', 'ignore'), 'reject'),
    tombstones: byDefault(oneOf('skip', 'delete'), 'skip'),
  },
  add: {
    fields: byDefault(table, {}),
    computed: byDefault(tableOf('fields, each "timestamp" or "uuid"', oneOf('timestamp', 'uuid')), {}),
  },
  delete: { fields: texts },
  rename: { fields: tableOf('old names and their new ones (put a name with a dot in quotes)', text) },
  filter: {
    field: optional(text),
    exists: optional(flag),
    equals: optional(kind('text, a number, true or false', scalar)),
    one_of: optional(kind('a list of values', scalar.array())),
    above: bound,
    at_least: bound,
    below: bound,
    at_most: bound,
    matches: optional(kind('a regular expression', z.string().refine(isPattern))),
    action: byDefault(oneOf('keep', 'drop'), 'keep'),
  },
  wasm: { path, max_memory: byDefault(size(64 * KiB, 2 * GiB), '64 MiB') },
};

export type OptionsOf<Name extends keyof typeof KEYS> = Values<(typeof KEYS)[Name]>;

const entry = (keys: Keys, load: () => Promise<object>) => ({ keys, load });
const fieldTransform = (name: 'add' | 'delete' | 'rename' | 'filter') =>
  entry(KEYS[name], async () => ({ transform: (await import('./transforms.js')).TRANSFORMS[name] }));

export const BUILT_IN: Record<Role, ReadonlyMap<string, ReturnType<typeof entry>>> = {
  source: new Map([
    ['file', entry(KEYS.fileSource, () => import('./file-source.js'))],
    ['http', entry(KEYS.httpSource, () => import('./http-source.js'))],
    ['postgres', entry(KEYS.postgresSource, () => import('./postgres-source.js'))],
  ]),
  sink: new Map([
    ['file', entry(KEYS.file, () => import('./file-sink.js'))],
    ['http', entry(KEYS.httpSink, () => import('./http-sink.js'))],
    ['postgres', entry(KEYS.postgresSink, () => import('./postgres-sink.js'))],
    ['stdout', entry({}, () => import('./stdout-sink.js'))],
  ]),
  transform: new Map([
    ['add', fieldTransform('add')],
    ['delete', fieldTransform('delete')],
    ['rename', fieldTransform('rename')],
    ['filter', fieldTransform('filter')],
    ['wasm', entry(KEYS.wasm, () => import('./wasm.js'))],
  ]),
};
