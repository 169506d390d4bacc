import type { Config } from '../../config/config.js';
import { formatSize, GiB, MiB, parseSize } from '../../config/quantities.js';
import { KEY_HASH_NAMES } from '../../kernel/key-hash.js';
import type { OptionChanges } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import type { OptionDescription, Options, OptionValue, ResourceOptions } from '../../protocol/records.js';
import type { PartitionSettings } from '../../shards/partitions.js';
import type { OptionValues, TopicOptions } from '../catalog/changes.js';
import {
  choice,
  cleanup,
  count,
  delay,
  flag,
  headerName,
  NO_HEADER,
  type OptionKind,
  quantity,
  sizeLimit,
  timeLimit,
} from './option-kinds.js';

type Value = OptionValues[string];

interface TopicOption {
  readonly type: OptionKind;
  readonly description: string;
  /** `legacy`: only by clients older than Iggy 0.10, whose updates restate it, or in a cluster. */
  readonly updates: 'yes' | 'legacy' | 'no';
  fallback(config: Config): Value;
}

function option(
  type: OptionKind,
  fallback: Value | TopicOption['fallback'],
  description: string,
  updates: TopicOption['updates'] = 'no',
): TopicOption {
  return { type, description, updates, fallback: typeof fallback === 'function' ? fallback : () => fallback };
}

const durability = choice('replicated', 'persisted');
const segmentSize = quantity(
  'u64',
  'a multiple of 512 bytes from 1 MiB to 1 GiB',
  parseSize,
  (bytes) => bytes === 0 || (bytes >= MiB && bytes <= GiB && bytes % 512 === 0),
);
const smallSize = quantity('u64', 'a size up to 1 GiB', parseSize, (bytes) => bytes <= GiB);
/** Also those of a topic that was created before these options were. */
const KEY_DEFAULTS: OptionValues = {
  cleanup: 'delete',
  compaction_min_age: 0,
  tombstone_retention: 24 * 3600 * 1e6,
  key_header: NO_HEADER,
};
const keyOption = (key: string, type: OptionKind, description: string) => ({
  [key]: option(type, KEY_DEFAULTS[key] as Value, description, 'yes'),
});
/** A cluster with fewer nodes keeps fewer, and adds the rest as it grows. */
const DEFAULT_COPIES = 3;
const UNBUFFERED = 'No effect: every batch is written before it is acknowledged.';

const OPTIONS = new Map(
  Object.entries({
    compression_algorithm: option(
      choice('none', 'gzip'),
      'none',
      'How new messages are stored. Clients never see it.',
      'yes',
    ),
    message_expiry: option(
      timeLimit,
      (config) => Math.ceil(config.topic.messageExpiryMs * 1000),
      'How long messages are kept, in microseconds.',
      'yes',
    ),
    max_topic_size: option(
      sizeLimit,
      (config) => config.topic.maxSizeBytes,
      'The size of all partitions together at which the largest lose their oldest segments.',
      'yes',
    ),
    segment_size: option(
      segmentSize,
      (config) => config.storage.segmentBytes,
      'The size at which a partition starts a new file.',
    ),
    durability: option(
      durability,
      (config) => config.topic.durability,
      'Acknowledge messages once the operating system has them (replicated) or the disk does (persisted).',
    ),
    consumer_offset_durability: option(
      durability,
      (config) => config.topic.durability,
      'As durability, for stored offsets.',
    ),
    enforce_fsync: option(flag, false, 'True makes both messages and stored offsets persisted.'),
    messages_required_to_save: option(count(2 ** 32 - 1), 1024, UNBUFFERED),
    size_of_messages_required_to_save: option(smallSize, MiB, UNBUFFERED),
    preallocate_segments: option(flag, false, 'No effect: segments grow as they are written.'),
    partition_resize_policy: option(
      choice('mutable', 'fixed'),
      'mutable',
      'Whether partitions can be added and deleted.',
    ),
    replication_factor: option(
      count(255),
      (config) => (config.cluster ? DEFAULT_COPIES : 1),
      'How many nodes of a cluster keep each partition. A lone node only records it.',
      'legacy',
    ),
    key_hash: option(
      choice(...KEY_HASH_NAMES),
      (config) => config.topic.keyHash,
      "How a key picks its partition. A topic created by one of Iggy's SDKs, or with a key_header, defaults to xxh32.",
    ),
    deduplication: option(
      flag,
      (config) => config.topic.deduplication,
      'Drop a message whose id its partition has recently seen.',
      'yes',
    ),
    ...keyOption(
      'cleanup',
      cleanup,
      'What goes: old messages (delete), those that a later one with their key replaces (compact), or both (compact,delete).',
    ),
    ...keyOption('compaction_min_age', delay, 'How long a message is safe from compaction, in microseconds.'),
    ...keyOption(
      'tombstone_retention',
      delay,
      "How long a tombstone stays once compaction has removed its key's values, in microseconds.",
    ),
    ...keyOption('key_header', headerName, "The header whose value is a message's key, or none."),
  }),
);

function optionNamed(key: string): TopicOption {
  const found = OPTIONS.get(key);
  if (found !== undefined) return found;
  const message = `There is no topic option ${JSON.stringify(key)}. There are: ${[...OPTIONS.keys()].join(', ')}.`;
  throw new BrokerError('unsupportedOptionKey', message);
}

/** Undefined asks for the default. */
function readValues(given: Options): [string, Value | undefined][] {
  return [...given].map(([key, { value }]) => {
    const { type } = optionNamed(key);
    const read = type.read(value);
    if (read !== undefined) return [key, read === 0 && !type.takesZero ? undefined : read];
    throw new BrokerError('invalidOptionValue', `The option ${key} must be ${type.expected}.`);
  });
}

function checked(options: TopicOptions): TopicOptions {
  const { chosen, defaults } = options;
  const leastBytes = Number(chosen.segment_size ?? Math.min(MiB, Number(defaults.segment_size)));
  if (Number(chosen.max_topic_size ?? Infinity) >= leastBytes) return options;
  const message = `max_topic_size must be at least one segment, which is ${formatSize(leastBytes)}.`;
  throw new BrokerError('invalidTopicSize', message);
}

export function optionsForNewTopic(given: Options, byOfficialSdk: boolean, config: Config): TopicOptions {
  const chosen = Object.fromEntries(
    readValues(given).filter((entry): entry is [string, Value] => entry[1] !== undefined),
  );
  // Some of Iggy's SDKs send a 1 when their caller said nothing, and nobody is to get one copy unawares.
  if (config.cluster && byOfficialSdk && chosen.replication_factor === 1) delete chosen.replication_factor;
  const defaults = Object.fromEntries([...OPTIONS].map(([key, { fallback }]) => [key, fallback(config)]));
  // A header is how Iggy's SDKs name a key that they hash themselves, and other writers must pick the same partition.
  if (byOfficialSdk || (chosen.key_header ?? NO_HEADER) !== NO_HEADER) defaults.key_hash = 'xxh32';
  if (chosen.enforce_fsync) {
    defaults.durability = 'persisted';
    defaults.consumer_offset_durability = 'persisted';
  }
  return checked({ chosen, defaults });
}

/** `mayBeUnmeant` is for an update on the wire of Iggy's older SDKs, which states every setting. */
export function changedOptions(
  current: TopicOptions,
  changes: OptionChanges,
  config: Config,
  mayBeUnmeant = false,
): TopicOptions {
  const chosen = { ...current.chosen };
  const defaults = { ...current.defaults };
  const resets = changes.resetOptions.map((key): [string, undefined] => [key, undefined]);
  for (const [key, value] of [...readValues(changes.options), ...resets]) {
    if (key === 'name') throw new BrokerError('optionNotResettable', 'A name has no default.');
    const { updates, fallback } = optionNamed(key);
    if (updates === 'no' || (updates === 'legacy' && changes.refusesCreateOnlyOptions && !config.cluster)) {
      throw new BrokerError('optionNotUpdatable', `The option ${key} is fixed when a topic is created.`);
    }
    if (config.cluster && mayBeUnmeant && key === 'replication_factor' && value === 1) continue;
    if (value === undefined) {
      delete chosen[key];
      defaults[key] = fallback(config);
    } else {
      chosen[key] = value;
    }
  }
  return checked({ ...current, chosen, defaults });
}

export function optionValue(options: TopicOptions, key: string): Value | undefined {
  return options.chosen[key] ?? options.defaults[key] ?? KEY_DEFAULTS[key];
}

export function copiesOf(options: TopicOptions): number {
  return Number(optionValue(options, 'replication_factor'));
}

export function keyHeaderOf(options: TopicOptions): string | undefined {
  const name = String(optionValue(options, 'key_header'));
  return name === NO_HEADER ? undefined : name;
}

export function isCompacted(options: TopicOptions): boolean {
  return optionValue(options, 'cleanup') !== 'delete';
}

/** False if the last value of each key is kept whatever its age and the topic's size. */
export function deletesOldMessages(options: TopicOptions): boolean {
  return optionValue(options, 'cleanup') !== 'compact';
}

function limitInForce(options: TopicOptions, key: 'message_expiry' | 'max_topic_size'): number {
  return deletesOldMessages(options) ? Number(optionValue(options, key)) : Infinity;
}

export function maxTopicBytes(options: TopicOptions): number {
  return limitInForce(options, 'max_topic_size');
}

/** Whole segments are deleted, so a size cap holds only if a partition's even share spans several. */
function defaultSegmentBytes(options: TopicOptions, partitionCount: number): number {
  const quarterShareBytes = maxTopicBytes(options) / Math.max(1, partitionCount) / 4;
  return Math.min(
    Number(options.defaults.segment_size),
    Math.max(MiB, Math.ceil(quarterShareBytes / 512) * 512),
  );
}

export function partitionSettings(options: TopicOptions, partitionCount: number): PartitionSettings {
  const isPersisted = (key: string) =>
    optionValue(options, key) === 'persisted' || optionValue(options, 'enforce_fsync') === true;
  const msOf = (key: string) => Number(optionValue(options, key)) / 1000;
  return {
    segmentBytes: Number(options.chosen.segment_size ?? defaultSegmentBytes(options, partitionCount)),
    persistMessages: isPersisted('durability'),
    persistOffsets: isPersisted('consumer_offset_durability'),
    expiryMs: limitInForce(options, 'message_expiry') / 1000,
    deduplicate: optionValue(options, 'deduplication') === true,
    compress: optionValue(options, 'compression_algorithm') === 'gzip',
    keyHeader: keyHeaderOf(options),
    compaction: isCompacted(options)
      ? {
          minAgeMs: msOf('compaction_min_age'),
          tombstoneMs: msOf('tombstone_retention'),
          deletes: deletesOldMessages(options),
        }
      : undefined,
  };
}

function typed(key: string, value: Value): OptionValue {
  return { kind: optionNamed(key).type.kind, value } as OptionValue;
}

export function reportedOptions(options: TopicOptions, partitionCount: number): ResourceOptions {
  const { chosen } = options;
  const defaults = {
    ...KEY_DEFAULTS,
    ...options.defaults,
    segment_size: defaultSegmentBytes(options, partitionCount),
  };
  const toOptions = (entries: [string, Value][]) =>
    new Map(entries.map(([key, value]) => [key, typed(key, value)]));
  return {
    options: toOptions(Object.entries(chosen)),
    defaultedOptions: toOptions(Object.entries(defaults).filter(([key]) => !(key in chosen))),
  };
}

export function describeTopicOptions(config: Config): OptionDescription[] {
  const mayChange = (updates: string) =>
    updates === 'yes' || (updates === 'legacy' && Boolean(config.cluster));
  return [...OPTIONS].map(([key, { type, description, updates, fallback }]) => ({
    key,
    kind: type.kind,
    defaultValue: typed(key, fallback(config)),
    description,
    updatable: mayChange(updates),
    resettable: mayChange(updates),
    secret: false,
    readOnly: false,
    critical: false,
  }));
}
