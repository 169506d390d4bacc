import { formatDuration, formatSize } from '../../../src/config/quantities.js';

const whole = new Intl.NumberFormat('en');
const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });
const significant = (value: number) => Number(value.toPrecision(3));

export const count = (value: number | bigint) => whole.format(value);
export const rate = (value: number) => compact.format(value);
export const plural = (value: number, noun: string) => `${count(value)} ${noun}${value === 1 ? '' : 's'}`;
export const percent = (share: number) => `${Math.round(share * 100)}%`;

/** The REST API writes a size as "123 B". */
export const bytesIn = (text: string) => Number.parseInt(text, 10);
export const size = (bytes: number) =>
  formatSize(Math.round(bytes)).replace(/^\d\d+\.\d+/, (amount) => Number(amount).toFixed(1));

export function latency(seconds: number): string {
  if (seconds >= 1) return `${significant(seconds)} s`;
  return seconds >= 0.001 ? `${significant(seconds * 1e3)} ms` : `${significant(seconds * 1e6)} µs`;
}

export const uptime = (seconds: number) =>
  formatDuration(Math.floor(seconds) * 1000)
    .split(' ', 2)
    .join(' ');

/** Local time, as `2026-01-31 23:59:59.999` cut to `length`. */
export function time(micros: number | bigint, length = 19): string {
  const date = new Date(Number(micros) / 1000);
  if (Number.isNaN(date.getTime())) return String(micros);
  const shifted = new Date(date.getTime() - date.getTimezoneOffset() * 60_000);
  return shifted.toISOString().replace('T', ' ').slice(0, length);
}

/** Control characters, and those that reorder text, would hide what a message holds. */
export function visible(text: string): string {
  return text.replace(/[^\P{Cc}\n\t]|[\u202a-\u202e\u2066-\u2069\ufeff]/gu, (character) => {
    const code = character.charCodeAt(0);
    return code < 0x20 ? String.fromCharCode(0x2400 + code) : `\\u${code.toString(16).padStart(4, '0')}`;
  });
}
