/**
 * Sizes and durations as people write them. The usual libraries skip what they do not understand
 * ("1,5s" becomes 15 s, "5 dayz" is dropped), which is no way to read a retention period.
 */

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

const BINARY_UNITS = { PiB: GiB * MiB, TiB: GiB * KiB, GiB, MiB, KiB };
const DECIMAL_UNITS = { PB: 1e15, TB: 1e12, GB: 1e9, MB: 1e6, KB: 1e3 };
const BYTES_IN = new Map(
  Object.entries({ ...BINARY_UNITS, ...DECIMAL_UNITS, B: 1, byte: 1, bytes: 1, '': 1 }).map(
    ([name, bytes]) => [name.toLowerCase(), bytes],
  ),
);

export const DAY_MS = 86_400_000;
const TIME_UNITS: [names: string, ms: number][] = [
  ['us µs usec microsecond microseconds', 0.001],
  ['ms msec millis millisecond milliseconds', 1],
  ['s sec secs second seconds', 1000],
  ['m min mins minute minutes', 60_000],
  ['h hr hrs hour hours', 3_600_000],
  ['d day days', DAY_MS],
  ['w week weeks', 7 * DAY_MS],
  ['month months', 30.44 * DAY_MS],
  ['y year years', 365.25 * DAY_MS],
];
const MS_IN = new Map(TIME_UNITS.flatMap(([names, ms]) => names.split(' ').map((name) => [name, ms])));

const MAX_TEXT_LENGTH = 100;

/** Bytes, or undefined if the text is not a size. KB is 1,000 bytes and KiB 1,024, in any letter case. */
export function parseSize(text: string): number | undefined {
  if (text.length > MAX_TEXT_LENGTH) return undefined;
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/i.exec(text.trim()) ?? [];
  const unitBytes = BYTES_IN.get(unit.toLowerCase());
  if (amount === undefined || unitBytes === undefined) return undefined;
  // "1.000" may be somebody's thousand, and there is no half of a byte.
  if (unitBytes === 1 && amount.includes('.')) return undefined;
  const bytes = Math.round(Number(amount) * unitBytes);
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}

/** Milliseconds, or undefined if the text is not a duration. Parts add up, as in "1h 30m". */
export function parseDuration(text: string): number | undefined {
  if (text.length > MAX_TEXT_LENGTH) return undefined;
  const trimmed = text.trim();
  if (trimmed === '0') return 0;
  if (!/^(?:\d+(?:\.\d+)?\s*[a-zµ]+\s*)+$/i.test(trimmed)) return undefined;
  let totalMs = 0;
  for (const [, amount, unit = ''] of trimmed.matchAll(/([\d.]+)\s*([a-zµ]+)/gi)) {
    const unitMs = MS_IN.get(unit.toLowerCase());
    // Iggy reads "M" as months. Taking it for minutes would expire messages early.
    if (unitMs === undefined || unit === 'M') return undefined;
    totalMs += Number(amount) * unitMs;
  }
  return totalMs;
}

export function formatSize(bytes: number): string {
  for (const [name, unitBytes] of Object.entries(BINARY_UNITS)) {
    if (bytes >= unitBytes) return `${Number((bytes / unitBytes).toFixed(2))} ${name}`;
  }
  return `${bytes} B`;
}

export function formatDuration(ms: number): string {
  const parts: string[] = [];
  let restMs = Math.round(ms);
  for (const [name, unitMs] of Object.entries({ d: DAY_MS, h: 3_600_000, m: 60_000, s: 1000, ms: 1 })) {
    if (restMs >= unitMs) parts.push(`${Math.floor(restMs / unitMs)}${name}`);
    restMs %= unitMs;
  }
  return parts.join(' ') || '0s';
}
