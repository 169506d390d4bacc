import { invalidArgument } from '../errors.js';
import type { Key } from '../messages/keys.js';

/** Text, unless the key's bytes are no UTF-8. */
export type TableKey = string | Buffer;

/** No UTF-8 decodes to a lone surrogate, so this sets the other keys apart from all text. */
const BINARY_MARK = '\ud800';

/** The string under which the key in `bytes` from `at` to `end` is filed. No two keys share one. */
export function rowIdAt(bytes: Buffer, at: number, end: number): string {
  const text = bytes.toString('utf8', at, end);
  if (!text.includes('\ufffd') || Buffer.from(text).equals(bytes.subarray(at, end))) return text;
  return BINARY_MARK + bytes.toString('latin1', at, end);
}

export function rowIdOf(key: Key): string {
  if (typeof key === 'string') return key.toWellFormed();
  if (key instanceof Uint8Array) return rowIdAt(Buffer.from(key), 0, key.length);
  throw invalidArgument(`A key must be a string or a Uint8Array, not ${typeof key}.`);
}

export function keyOf(rowId: string): TableKey {
  return rowId.startsWith(BINARY_MARK) ? Buffer.from(rowId.slice(1), 'latin1') : rowId;
}
