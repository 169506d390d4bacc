/** A topic's settings, as text to show and as people type them. */
import { formatDuration, formatSize, parseDuration, parseSize } from '../../../../src/config/quantities.js';
import type { Topic } from '../../api/types.js';
import type { Editable } from '../../ui/edits.js';

interface Quantity {
  format(value: number): string;
  parse(text: string): number | undefined;
}

interface Outline {
  readonly key: string;
  readonly label: string;
  readonly hint?: string;
  readonly choices?: readonly string[];
  readonly quantity?: Quantity;
  readonly isEditable?: boolean;
  /** Zero is a value of its own, and not the broker's default. */
  readonly allowsZero?: boolean;
}
export type Setting = Outline & Required<Editable<Topic>>;

const SIZE: Quantity = { format: formatSize, parse: parseSize };
const MICROSECONDS: Quantity = {
  format: (micros) => formatDuration(micros / 1000),
  parse: (text) => {
    const ms = parseDuration(text);
    return ms && ms * 1000;
  },
};
const UNLIMITED = /^(unlimited|never|none)$/i;
const DEFAULT = /^((server_)?default)?$/i;

/** A limit as the broker states it. */
export const limitIn = (value?: string | number) => (Number(value) >= 2 ** 64 ? Infinity : Number(value));

/** Undefined stands for the broker's default. */
export function amountIn({ label, hint, quantity, allowsZero }: Outline, text: string): number | undefined {
  if (DEFAULT.test(text)) return undefined;
  if (UNLIMITED.test(text)) return Infinity;
  const amount = quantity?.parse(text);
  if (amount === 0 && allowsZero) return 0;
  if (amount === 0) {
    throw new Error(`“${label}” cannot be zero, which the broker takes for its default. ${hint}`);
  }
  // The broker would take it for microseconds or bytes, and delete nearly everything.
  if (/^\d+$/.test(text)) throw new Error(`“${label}” needs a unit. ${hint}`);
  if (amount === undefined) throw new Error(`“${label}” cannot be “${text}”. ${hint}`);
  return amount;
}

function setting(outline: Outline): Setting {
  const { key, quantity } = outline;
  return {
    ...outline,
    textOf({ options }) {
      const value = options[key]?.value ?? '';
      if (!quantity) return value;
      return limitIn(value) === Infinity ? 'unlimited' : quantity.format(Number(value));
    },
    read: (typed) => (quantity && amountIn(outline, typed.trim()) === undefined ? 'default' : typed.trim()),
  };
}

export const EXPIRY = setting({
  key: 'message_expiry',
  label: 'Keep messages for',
  hint: 'Such as “7 days”, or “unlimited”.',
  quantity: MICROSECONDS,
  isEditable: true,
});

export const MAX_SIZE = setting({
  key: 'max_topic_size',
  label: 'Largest size',
  hint: 'Such as “10 GiB”, or “unlimited”.',
  quantity: SIZE,
  isEditable: true,
});

/** `cleanup` is the option's value. */
export const compacts = (cleanup = 'delete') => cleanup.includes('compact');
export const deletes = (cleanup = 'delete') => cleanup.includes('delete');
export const isCompacted = (topic?: Topic) => compacts(topic?.options.cleanup?.value);

export const COMPACTION: readonly Setting[] = [
  setting({
    key: 'compaction_min_age',
    label: 'Compact after',
    hint: 'No younger message is compacted. Such as “1 hour”.',
    quantity: MICROSECONDS,
    isEditable: true,
    allowsZero: true,
  }),
  setting({
    key: 'tombstone_retention',
    label: 'Keep tombstones for',
    hint: 'A slower reader may miss a deletion. Such as “1 day”.',
    quantity: MICROSECONDS,
    isEditable: true,
    allowsZero: true,
  }),
];

export const SETTINGS: readonly Setting[] = [
  EXPIRY,
  MAX_SIZE,
  setting({
    key: 'cleanup',
    label: 'Cleanup',
    hint: '“delete” goes by age and size; “compact” keeps the last message of each key.',
    choices: ['delete', 'compact', 'compact,delete'],
    isEditable: true,
  }),
  setting({
    key: 'key_header',
    label: 'Key header',
    hint: 'Holds the key of a message that has none, or “none”.',
    isEditable: true,
  }),
  ...COMPACTION,
  setting({
    key: 'durability',
    label: 'Durability',
    hint: '“persisted” waits for the disk.',
    choices: ['replicated', 'persisted'],
  }),
  setting({
    key: 'deduplication',
    label: 'Deduplication',
    hint: 'Drops a message whose id was just seen.',
    choices: ['false', 'true'],
    isEditable: true,
  }),
  setting({
    key: 'compression_algorithm',
    label: 'Compression',
    choices: ['none', 'gzip'],
    isEditable: true,
  }),
  setting({ key: 'key_hash', label: 'Key hash', choices: ['murmur3', 'xxh32', 'murmur2'] }),
  setting({ key: 'segment_size', label: 'Segment size', hint: 'From 1 MiB to 1 GiB.', quantity: SIZE }),
];
