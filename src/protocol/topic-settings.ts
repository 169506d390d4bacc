/** The four topic options that older dialects carry in fields of their own. */
import { type Codec, mapped, oneOf, struct, u8, u64 } from './codec/codec.js';
import type { Options, OptionValue, Topic } from './records.js';

type TopicSettings = Pick<Topic, 'compression' | 'messageExpiry' | 'maxSizeBytes' | 'replicationFactor'>;

const COMPRESSION = 'compression_algorithm';
const EXPIRY = 'message_expiry';
const MAX_SIZE = 'max_topic_size';
const REPLICATION = 'replication_factor';

export const compression = oneOf('compression', 1, ['none', 'gzip']);

/** A number that `options` leaves out is zero, which asks for the broker's default. */
export function settingsOf(options: Options): TopicSettings {
  const numberAt = (key: string) => {
    const value = options.get(key)?.value;
    return typeof value === 'number' ? value : 0;
  };
  return {
    compression: options.get(COMPRESSION)?.value === 'gzip' ? 'gzip' : 'none',
    messageExpiry: numberAt(EXPIRY),
    maxSizeBytes: numberAt(MAX_SIZE),
    replicationFactor: numberAt(REPLICATION),
  };
}

export function optionsOf(settings: TopicSettings): Options {
  const entries: [string, OptionValue][] = [
    [COMPRESSION, { kind: 'string', value: settings.compression }],
    [EXPIRY, { kind: 'u64', value: settings.messageExpiry }],
    [MAX_SIZE, { kind: 'u64', value: settings.maxSizeBytes }],
    [REPLICATION, { kind: 'u32', value: settings.replicationFactor }],
  ];
  return new Map(entries.filter(([, option]) => option.value !== 0));
}

/** A classic update states every setting, so one left at zero goes back to its default. */
export function settingsToReset(options: Options): string[] {
  return [EXPIRY, MAX_SIZE].filter((key) => !options.has(key));
}

export const classicSettings: Codec<Options> = mapped(
  struct<TopicSettings>({ compression, messageExpiry: u64, maxSizeBytes: u64, replicationFactor: u8 }),
  optionsOf,
  settingsOf,
);
