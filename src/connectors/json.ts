/** JSON that keeps every digit of its numbers. */
import { isNumber, parse } from 'lossless-json';

const EXACT = Symbol.for('galgo.ExactNumber');

/** A JSON number that JavaScript's would change, such as 9007199254740993 or 1.10. */
export class ExactNumber {
  readonly text: string;
  /** `instanceof` would miss the numbers of another copy of this package. */
  readonly [EXACT] = true;

  constructor(text: string) {
    if (!isNumber(text)) throw new TypeError(`${JSON.stringify(text)} is not a JSON number.`);
    this.text = text;
  }

  /** The nearest number. */
  valueOf(): number {
    return Number(this.text);
  }

  toString(): string {
    return this.text;
  }

  /** For `JSON.stringify`, which can keep the digits only in a string. */
  toJSON(): string {
    return this.text;
  }
}

export const isExactNumber = (value: unknown): value is ExactNumber =>
  typeof value === 'object' && value !== null && EXACT in value;

export type Fields = Readonly<Record<string, unknown>>;

export const isFields = (value: unknown): value is Fields =>
  typeof value === 'object' &&
  value !== null &&
  [Object.prototype, null].includes(Object.getPrototypeOf(value));

export function parseNumber(text: string): number | ExactNumber {
  const number = Number(text);
  return String(number) === text ? number : new ExactNumber(text);
}

/** As `JSON.parse`, but a number that would not be written back the same is an `ExactNumber`. */
export function parseJson(text: string): unknown {
  return parse(text, null, { parseNumber, onDuplicateKey: ({ newValue }) => newValue });
}

/**
 * Writes `ExactNumber` and `bigint` as numbers, and refuses what JSON cannot hold.
 * The library's own would take any object with a field `isLosslessNumber` for a number.
 */
export function stringifyJson(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (value === null || typeof value === 'boolean' || typeof value === 'bigint') return String(value);
  if (Number.isFinite(value) || isExactNumber(value)) return String(value);
  if (Array.isArray(value)) return `[${value.map((item) => stringifyJson(item ?? null)).join(',')}]`;
  if (value instanceof Date) return JSON.stringify(value);
  if (typeof value !== 'object' || value instanceof Uint8Array) {
    const what = typeof value === 'number' ? value : typeof value === 'object' ? 'bytes' : typeof value;
    throw new TypeError(`JSON cannot hold ${what}.`);
  }
  let members = '';
  for (const [name, member] of Object.entries(value)) {
    if (member !== undefined) members += `${members && ','}${JSON.stringify(name)}:${stringifyJson(member)}`;
  }
  return `{${members}}`;
}
