/** How an option's value is read. Clients send each one typed, or as text such as `1 GiB`. */

import { parseDuration, parseSize } from '../../config/quantities.js';
import { MAX_KEY_HEADER_BYTES } from '../../kernel/layouts.js';
import type { OptionValue } from '../../protocol/records.js';

export interface OptionKind {
  /** As replies state it. */
  readonly kind: 'string' | 'bool' | 'u32' | 'u64';
  /** Completes "must be ...". */
  readonly expected: string;
  /** Otherwise zero asks for the default. */
  readonly takesZero?: true;
  /** Undefined if the value is not allowed. */
  read(value: OptionValue['value']): string | number | boolean | undefined;
}

export function choice(...names: string[]): OptionKind {
  return {
    kind: 'string',
    expected: names.join(' or '),
    read: (value) => names.find((name) => typeof value === 'string' && name === value.trim().toLowerCase()),
  };
}

const CLEANUPS = choice('delete', 'compact', 'compact,delete');

/** A list, which Kafka's users write in either order. */
export const cleanup: OptionKind = {
  kind: 'string',
  expected: '"delete", "compact" or "compact,delete"',
  read(value) {
    const words = String(value).toLowerCase().split(',');
    return CLEANUPS.read([...new Set(words.map((word) => word.trim()))].sort().join());
  },
};

export const NO_HEADER = 'none';

export const headerName: OptionKind = {
  kind: 'string',
  expected: `a header's name of 1 to ${MAX_KEY_HEADER_BYTES} bytes, or "${NO_HEADER}"`,
  read: (value) =>
    typeof value === 'string' && value !== '' && Buffer.byteLength(value) <= MAX_KEY_HEADER_BYTES
      ? value
      : undefined,
};

export const flag: OptionKind = {
  kind: 'bool',
  expected: 'true or false',
  read(value) {
    const text = String(value).trim().toLowerCase();
    return text === 'true' || text === 'false' ? text === 'true' : undefined;
  },
};

type Parse = (text: string) => number | undefined;

export function quantity(
  kind: 'u32' | 'u64',
  expected: string,
  parse: Parse,
  allows: (amount: number) => boolean = () => true,
): OptionKind {
  return {
    kind,
    expected,
    read(value) {
      const amount = typeof value === 'string' ? parse(value.trim()) : value;
      if (typeof amount !== 'number' || amount < 0 || Math.floor(amount) !== amount) return undefined;
      return allows(amount) ? amount : undefined;
    },
  };
}

export const parseCount: Parse = (text) => (/^\d+$/.test(text) ? Number(text) : undefined);

export function count(max: number): OptionKind {
  return quantity('u32', `from 1 to ${max}`, parseCount, (amount) => amount >= 1 && amount <= max);
}

/** Zero stands for the broker's default. */
function limit(expected: string, parse: Parse): OptionKind {
  return quantity('u64', `${expected}, or "unlimited"`, (text) => {
    if (/^(unlimited|never|none)$/i.test(text)) return Infinity;
    if (/^(server_)?default$/i.test(text)) return 0;
    const amount = parseCount(text) ?? parse(text);
    return amount !== undefined && amount >= 2 ** 64 ? Infinity : amount;
  });
}

export const sizeLimit = limit('a size such as "10 GiB"', parseSize);

export const timeLimit = limit('microseconds, a duration such as "7 days"', (text) => {
  const ms = parseDuration(text);
  return ms === undefined ? undefined : Math.ceil(ms * 1000);
});

/** A time that may be none at all. */
export const delay: OptionKind = {
  ...timeLimit,
  takesZero: true,
  read: (value) => (/default/i.test(String(value)) ? undefined : timeLimit.read(value)),
};
