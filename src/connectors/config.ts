/** Reads the connectors' file. */
import { statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { z } from 'zod/v3';
import { ConfigError } from '../config/config-error.js';
import type { Environment } from '../config/environment.js';
import { count, duration, flag, oneOf, size } from '../config/kinds.js';
import { parseFile } from '../config/load.js';
import { DAY_MS, GiB, KiB, MiB } from '../config/quantities.js';
import { BUILT_IN, type Role } from './builtin/catalog.js';
import type { Fields } from './json.js';
import { withVariables } from './secrets.js';
import { MAX_CONNECTORS } from './status.js';
import { byDefault, kind, optional, readTable, table, text, texts } from './tables.js';

const name = kind(
  'a name of 1 to 255 bytes',
  text.schema.refine((given) => Buffer.byteLength(given) <= 255),
);

const SHARED_KEYS = {
  plugin: name,
  stream: name,
  topic: name,
  options: byDefault(table, {}),
  transforms: byDefault(kind('a list of tables', z.array(table.schema)), []),
  enabled: byDefault(flag, true),
  format: byDefault(oneOf('json', 'text', 'bytes'), 'json'),
  batch_size: byDefault(count(1, 100_000), 1000),
  dead_letter_topic: optional(name),
  retry_delay: byDefault(duration(1, DAY_MS), '250ms'),
  max_retry_delay: byDefault(duration(1, DAY_MS), '30s'),
  timeout: byDefault(duration(100, DAY_MS), '60s'),
  transform_timeout: byDefault(duration(10, 10_000), '1s'),
  max_record_size: byDefault(size(KiB, 32 * MiB), '4 MiB'),
  memory_limit: byDefault(size(32 * MiB, 64 * GiB), '512 MiB'),
  key_field: byDefault(kind('a field, or a list of fields', texts.schema), []),
  deleted_field: optional(text),
};
const SOURCE_KEYS = {
  ...SHARED_KEYS,
  partitions: byDefault(count(1, 1000), 1),
  cleanup: optional(oneOf('delete', 'compact', 'compact,delete')),
  poll_interval: byDefault(duration(1, DAY_MS), '1s'),
};
const SINK_KEYS = {
  ...SHARED_KEYS,
  from: byDefault(oneOf('first', 'new'), 'first'),
  max_refusals: byDefault(count(0, 1_000_000_000), 20),
};

export interface PluginSpec {
  /** A built-in's name, or a module's path as it was written. */
  readonly plugin: string;
  readonly options: Fields;
}

export type SourceSpec = ReturnType<typeof readSource>;
export type SinkSpec = ReturnType<typeof readSink>;
export type ConnectorSpec = SourceSpec | SinkSpec;

/** Plain data, for another thread or process. */
export interface ConnectorsConfig {
  readonly connectors: readonly ConnectorSpec[];
  readonly secrets: readonly string[];
}

interface Place {
  readonly name: string;
  readonly directory: string;
  readonly where: string;
}

function checkFile(path: string, where: string): void {
  if (!statSync(path, { throwIfNoEntry: false })?.isFile())
    throw new ConfigError(`${where}: there is no file ${path}.`);
}

function readPlugin(role: Role, plugin: unknown, options: Fields, { directory, where }: Place): PluginSpec {
  const builtIn = BUILT_IN[role];
  if (typeof plugin === 'string' && /[./\\]/.test(plugin)) {
    checkFile(resolve(directory, plugin), `${where}.plugin`);
    return { plugin, options };
  }
  const builtInName = String(plugin).trim().toLowerCase();
  const keys = builtIn.get(builtInName)?.keys;
  if (keys === undefined) {
    throw new ConfigError(
      `${where}.plugin must be ${[...builtIn.keys()].join(', ')} or the path of a module.`,
    );
  }
  const optionsWhere = role === 'transform' ? where : `${where}.options`;
  const values = readTable(options, keys, optionsWhere);
  if (values.tombstones === 'delete' && !(values.key_columns as string[] | undefined)?.length) {
    throw new ConfigError(`${optionsWhere}.tombstones = "delete" needs key_columns, to find the row.`);
  }
  if (builtInName === 'wasm') checkFile(resolve(directory, String(values.path)), `${where}.path`);
  return { plugin: builtInName, options: values };
}

function readShared(role: Role, values: ReturnType<typeof readTable<typeof SHARED_KEYS>>, place: Place) {
  const deadLetterTopic = values.dead_letter_topic ?? `${place.name}.dead`;
  if (deadLetterTopic === values.topic) {
    throw new ConfigError(`${place.where}.dead_letter_topic must not be the connector's own topic.`);
  }
  if (role === 'source' && [values.topic, deadLetterTopic].includes(`${place.name}.position`)) {
    throw new ConfigError(
      `${place.where}: the topic ${place.name}.position holds its position, and no records.`,
    );
  }
  return {
    name: place.name,
    directory: place.directory,
    ...readPlugin(role, values.plugin, values.options, place),
    transforms: values.transforms.map(({ plugin, ...options }, index) =>
      readPlugin('transform', plugin, options, { ...place, where: `${place.where}.transforms[${index}]` }),
    ),
    stream: values.stream,
    topic: values.topic,
    deadLetterTopic,
    format: values.format,
    keyFields: values.key_field,
    deletedField: values.deleted_field,
    batchCount: values.batch_size,
    retryDelayMs: values.retry_delay,
    maxRetryDelayMs: Math.max(values.retry_delay, values.max_retry_delay),
    timeoutMs: values.timeout,
    transformTimeoutMs: values.transform_timeout,
    maxRecordBytes: values.max_record_size,
    memoryLimitBytes: values.memory_limit,
  };
}

function readSource(written: unknown, place: Place) {
  const values = readTable(written, SOURCE_KEYS, place.where);
  return {
    kind: 'source' as const,
    ...readShared('source', values, place),
    partitionCount: values.partitions,
    cleanup: values.cleanup,
    pollIntervalMs: values.poll_interval,
  };
}

function readSink(written: unknown, place: Place) {
  const values = readTable(written, SINK_KEYS, place.where);
  if (values.deleted_field !== undefined && values.key_field.length === 0) {
    throw new ConfigError(`${place.where}.deleted_field needs key_field, to say what was deleted.`);
  }
  return {
    kind: 'sink' as const,
    ...readShared('sink', values, place),
    from: values.from,
    maxRefusalCount: values.max_refusals || Number.MAX_SAFE_INTEGER,
  };
}

/** Such a mistake would drop every record in silence, or make each a dead letter. */
function checkFormat(spec: ConnectorSpec, where: string): void {
  const { format, plugin, options } = spec;
  // These sources, like a transform from a module, may give values of any shape.
  if (format === 'json' || (spec.kind === 'source' && plugin !== 'file' && plugin !== 'http')) return;
  const refuse = (key: string) => new ConfigError(`${where}.${key} cannot work with format = "${format}".`);
  for (const [index, transform] of spec.transforms.entries()) {
    if (!BUILT_IN.transform.has(transform.plugin)) return;
    const testsText =
      transform.plugin === 'filter' && format === 'text' && transform.options.field === undefined;
    if (transform.plugin !== 'wasm' && !testsText) throw refuse(`transforms[${index}]`);
  }
  if (spec.keyFields.length > 0) throw refuse('key_field');
  if (spec.deletedField !== undefined) throw refuse('deleted_field');
  if (spec.kind === 'source') {
    const key = ['records_field', 'cursor_field'].find((each) => options[each] !== undefined);
    if (key) throw refuse(`options.${key}`);
    if (options.layout === 'array') throw refuse('options.layout');
  } else if (plugin === 'http' && options.body === 'array' && format === 'bytes')
    throw refuse('options.body');
  else if (plugin === 'postgres' && options.payload_column === undefined) {
    throw new ConfigError(`${where}.options.payload_column is needed with format = "${format}".`);
  }
}

/** A compacted topic would refuse every record. Only a module can give keys without `key_field`. */
function checkKeys(spec: ConnectorSpec, where: string): void {
  if (spec.kind !== 'source' || !spec.cleanup?.includes('compact') || spec.keyFields.length > 0) return;
  if (
    BUILT_IN.source.has(spec.plugin) &&
    spec.transforms.every(({ plugin }) => BUILT_IN.transform.has(plugin))
  )
    throw new ConfigError(
      `${where}.cleanup = "${spec.cleanup}" needs key_field, as every message must have a key.`,
    );
}

function readConnectors(document: unknown, directory: string, env: Environment): ConnectorsConfig {
  const named = byDefault(kind('a table of named connectors, as in [sinks.NAME]', table.schema), {});
  const connectors: ConnectorSpec[] = [];
  const secrets = new Set<string>();
  for (const [section, entries] of Object.entries(
    readTable(document, { sources: named, sinks: named }, ''),
  )) {
    for (const [name, written] of Object.entries(entries)) {
      const where = `${section}.${name}`;
      if (!/^[\p{L}\p{N}_-]{1,50}$/u.test(name)) {
        throw new ConfigError(`${where}: a connector's name has 1 to 50 letters, digits, "-" and "_".`);
      }
      if (connectors.some((other) => other.name === name)) {
        throw new ConfigError(`${where}: a source has the same name.`);
      }
      // Before anything else, so that one that is switched off needs no variables.
      if (flag.schema.safeParse((written as Fields).enabled).data === false) continue;
      const read = section === 'sources' ? readSource : readSink;
      const filled = withVariables(written, env, secrets);
      if (flag.schema.safeParse((filled as Fields).enabled).data === false) continue;
      const connector = read(filled, { name, directory, where });
      checkFormat(connector, where);
      checkKeys(connector, where);
      connectors.push(connector);
    }
  }
  if (connectors.length === 0) throw new ConfigError('it has no enabled [sources.NAME] or [sinks.NAME].');
  if (connectors.length > MAX_CONNECTORS)
    throw new ConfigError(`it has more than ${MAX_CONNECTORS} connectors.`);
  return { connectors, secrets: [...secrets] };
}

/** Throws `ConfigError`. No plugin's code is loaded. */
export function loadConnectors(path: string, env: Environment): ConnectorsConfig {
  const document = parseFile(path);
  try {
    return readConnectors(document, dirname(resolve(path)), env);
  } catch (error) {
    throw error instanceof ConfigError ? new ConfigError(`${path}: ${error.message}`) : error;
  }
}
