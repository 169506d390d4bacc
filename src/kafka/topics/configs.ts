/** Between Kafka's topic configs and Galgo's topic options. */
import type { Config } from '../../config/config.js';
import { GiB, MiB } from '../../config/quantities.js';
import type { TopicOptions } from '../../core/catalog/changes.js';
import { changedOptions, optionValue } from '../../core/topics/options.js';
import type { Options } from '../../protocol/records.js';
import { refuse } from '../wire/errors.js';

/** Configs as a client wrote them. */
export type Written = Readonly<Record<string, string>>;
type Value = string | number;

export const ConfigSource = { topic: 1, brokerFile: 4, byDefault: 5 } as const;
const MAX_VALUE_LENGTH = 255;

/** A config that is one of Galgo's options. */
interface Mapped {
  readonly option: string;
  toOption(text: string, partitionCount: number): Value | undefined;
  toText(value: Value, partitionCount: number): string;
}

const whole = (text: string) => (/^-?\d{1,19}$/.test(text) ? Number(text) : undefined);
const orUnlimited = (amount: number) => (amount > Number.MAX_SAFE_INTEGER ? Infinity : amount);

function milliseconds(
  option: string,
  { least, takesUnlimited }: { least: number; takesUnlimited: boolean },
): Mapped {
  return {
    option,
    toOption(text) {
      const ms = whole(text);
      if (ms === undefined || ms < 0) return ms === -1 && takesUnlimited ? Infinity : undefined;
      return orUnlimited(Math.max(least, ms * 1000));
    },
    toText(value) {
      if (value !== Infinity) return String(Math.floor(Number(value) / 1000));
      return takesUnlimited ? '-1' : '9223372036854775807';
    },
  };
}

const MAPPED = new Map<string, Mapped>(
  Object.entries({
    'cleanup.policy': {
      option: 'cleanup',
      toOption: (text) => [...new Set(text.split(',').map((word) => word.trim()))].sort().join(),
      toText: String,
    },
    // To Galgo's option, zero would mean the default.
    'retention.ms': milliseconds('message_expiry', { least: 1, takesUnlimited: true }),
    'min.compaction.lag.ms': milliseconds('compaction_min_age', { least: 0, takesUnlimited: false }),
    'delete.retention.ms': milliseconds('tombstone_retention', { least: 0, takesUnlimited: false }),
    // Kafka's is for each partition, and Galgo's for all together.
    'retention.bytes': {
      option: 'max_topic_size',
      toOption(text, partitionCount) {
        const bytes = whole(text);
        return bytes && bytes < 0
          ? Infinity
          : bytes === undefined
            ? bytes
            : orUnlimited(Math.max(MiB, bytes * partitionCount));
      },
      toText: (value, count) =>
        value === Infinity ? '-1' : String(Math.floor(Number(value) / Math.max(1, count))),
    },
    'segment.bytes': {
      option: 'segment_size',
      toOption(text) {
        const bytes = whole(text) ?? 0;
        return bytes > 0 ? Math.max(MiB, Math.min(GiB, Math.ceil(bytes / 512) * 512)) : undefined;
      },
      toText: String,
    },
    'flush.messages': {
      option: 'durability',
      toOption: (text) => ((whole(text) ?? 0) < 1 ? undefined : text === '1' ? 'persisted' : 'replicated'),
      toText: (value) => (value === 'persisted' ? '1' : '9223372036854775807'),
    },
  } satisfies Record<string, Mapped>),
);

const NUMBER = /^-?\d+$/;
const FLAG = /^(true|false)$/i;
const ANYTHING = /^/;

/** The rest are kept and described as written, with their defaults and what they may be. */
const RECORDED = new Map<string, readonly [byDefault: string | undefined, allowed: RegExp]>(
  Object.entries({
    'compression.type': ['producer', /^(producer|uncompressed|gzip|snappy|lz4|zstd)$/],
    'message.timestamp.type': ['CreateTime', /^CreateTime$/],
    'max.message.bytes': [undefined, NUMBER],
    'min.insync.replicas': [undefined, NUMBER],
    'unclean.leader.election.enable': ['false', FLAG],
    'min.cleanable.dirty.ratio': [undefined, /^(\d+\.?\d*|\.\d+)(e-?\d+)?$/i],
    'max.compaction.lag.ms': [undefined, NUMBER],
    'segment.ms': [undefined, NUMBER],
    'segment.jitter.ms': [undefined, NUMBER],
    'segment.index.bytes': [undefined, NUMBER],
    'index.interval.bytes': [undefined, NUMBER],
    'file.delete.delay.ms': [undefined, NUMBER],
    'flush.ms': [undefined, NUMBER],
    preallocate: [undefined, FLAG],
    'local.retention.ms': [undefined, NUMBER],
    'local.retention.bytes': [undefined, NUMBER],
    'message.timestamp.after.max.ms': [undefined, NUMBER],
    'message.timestamp.before.max.ms': [undefined, NUMBER],
    'message.timestamp.difference.max.ms': [undefined, NUMBER],
    'message.downconversion.enable': [undefined, FLAG],
    'message.format.version': [undefined, ANYTHING],
    'compression.gzip.level': [undefined, NUMBER],
    'compression.lz4.level': [undefined, NUMBER],
    'compression.zstd.level': [undefined, NUMBER],
    'leader.replication.throttled.replicas': [undefined, ANYTHING],
    'follower.replication.throttled.replicas': [undefined, ANYTHING],
  } as const),
);

export function checkConfigName(name: string): void {
  if (!MAPPED.has(name) && !RECORDED.has(name))
    refuse('invalidConfig', `There is no topic config ${JSON.stringify(name)}.`);
}

/** Refuses what Kafka would, and what Galgo cannot honour and must not pass over. */
export function checkedConfigs(configs: readonly { name: string; value: string | null }[]): Written {
  const written: Record<string, string> = {};
  for (const { name, value } of configs) {
    checkConfigName(name);
    if (value === null) refuse('invalidConfig', `The config ${name} has no value.`);
    const text = value.trim();
    const isAllowed = RECORDED.get(name)?.[1].test(text) ?? MAPPED.get(name)?.toOption(text, 1) !== undefined;
    if (!isAllowed || text.length > MAX_VALUE_LENGTH)
      refuse(
        'invalidConfig',
        `Galgo does not take ${JSON.stringify(text.slice(0, MAX_VALUE_LENGTH))} for ${name}.`,
      );
    written[name] = text;
  }
  return written;
}

function optionValues(written: Written, partitionCount: number): Map<string, Value> {
  const values = new Map<string, Value>();
  for (const [name, { option, toOption }] of MAPPED) {
    const value = written[name] === undefined ? undefined : toOption(written[name], partitionCount);
    if (value !== undefined) values.set(option, value);
  }
  // A topic holds at least one segment.
  const [segmentBytes, maxBytes] = [values.get('segment_size'), values.get('max_topic_size')];
  if (segmentBytes && maxBytes && segmentBytes > maxBytes)
    values.set('segment_size', Math.floor(Number(maxBytes) / 512) * 512);
  return values;
}

function typed(values: Iterable<[string, Value]>): Options {
  return new Map(
    Array.from(values, ([key, value]) => [
      key,
      { kind: 'string', value: value === Infinity ? 'unlimited' : String(value) },
    ]),
  );
}

export function optionsOfConfigs(written: Written, partitionCount: number): Options {
  return typed(optionValues(written, partitionCount));
}

/** The configs that are set on the topic, whichever protocol set them. */
export function writtenConfigs(options: TopicOptions, partitionCount: number): Written {
  const written = { ...options.kafka };
  const meant = optionValues(written, partitionCount);
  for (const [name, { option, toText }] of MAPPED) {
    const chosen = options.chosen[option] as Value | undefined;
    if (chosen === undefined) delete written[name];
    else if (meant.get(option) !== chosen) written[name] = toText(chosen, partitionCount);
  }
  return written;
}

/** The options of a topic on which exactly `written` is set. An option is touched only if its config changes it. */
export function withConfigs(
  current: TopicOptions,
  written: Written,
  partitionCount: number,
  config: Config,
): TopicOptions {
  const values = optionValues(written, partitionCount);
  const before = writtenConfigs(current, partitionCount);
  const changed = [...MAPPED].flatMap(([name, { option }]) => (written[name] === before[name] ? [] : option));
  const durability = values.get('durability');
  if (
    changed.includes('durability') &&
    durability !== undefined &&
    durability !== optionValue(current, 'durability')
  )
    refuse('invalidConfig', 'Whether flush.messages is 1 is fixed when a topic is created.');
  const { segment_size: segmentBytes, ...others } = current.chosen;
  const resizes = changed.includes('segment_size') || changed.includes('max_topic_size');
  const newSegmentBytes = resizes ? values.get('segment_size') : segmentBytes;
  const chosen = newSegmentBytes === undefined ? others : { ...others, segment_size: newSegmentBytes };
  const updated = changed.filter((option) => option !== 'durability' && option !== 'segment_size');
  const changes = {
    options: typed([...values].filter(([option]) => updated.includes(option))),
    resetOptions: updated.filter((option) => !values.has(option)),
    refusesCreateOnlyOptions: true,
  };
  return { ...changedOptions({ ...current, chosen }, changes, config), kafka: written };
}

export interface DescribedConfig {
  readonly name: string;
  readonly value: string;
  readonly source: number;
  readonly isReadOnly: boolean;
}

export function describeConfigs(options: TopicOptions, partitionCount: number): DescribedConfig[] {
  const written = writtenConfigs(options, partitionCount);
  const defaults = [
    ...Array.from(MAPPED, ([name, { option, toText }]) => [
      name,
      toText(optionValue(options, option) as Value, partitionCount),
    ]),
    ...Array.from(RECORDED, ([name, [byDefault]]) => [name, byDefault]),
  ] as [string, string | undefined][];
  return defaults.flatMap(([name, byDefault]) => {
    const value = written[name] ?? byDefault;
    const source = name in written ? ConfigSource.topic : ConfigSource.byDefault;
    return value === undefined ? [] : { name, value, source, isReadOnly: false };
  });
}
