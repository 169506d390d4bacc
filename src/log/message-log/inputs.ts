import { isUint8Array } from 'node:util/types';
import { MAX_KEY_BYTES, MAX_PAYLOAD_BYTES } from '../../kernel/layouts.js';
import { type NewEntry, storedBytes } from '../entries.js';
import { LogError } from '../errors.js';

const MAX_WRITE_BYTES = 256 * 1024 * 1024;

/** A string is stored as UTF-8. */
export type Payload = Uint8Array | string;

/** An entry that was read is one too, so it can be written to another log as it is. */
export type KeyedEntry =
  | { readonly key?: Payload | undefined; readonly payload: Payload; readonly deleted?: boolean | undefined }
  | { readonly key: Payload; readonly deleted: true };

export function entriesOf(given: unknown): NewEntry[] {
  const entries = Array.from(Array.isArray(given) ? given : [given], entryOf);
  if (storedBytes(entries) > MAX_WRITE_BYTES)
    throw new LogError('TOO_LARGE', `One write holds at most ${MAX_WRITE_BYTES} bytes. Split it.`);
  return entries;
}

function entryOf(given: unknown): NewEntry {
  if (typeof given !== 'object' || given === null || isUint8Array(given)) return payloadOf(given);
  const { key, payload, deleted } = given as Record<string, unknown>;
  if (deleted !== true)
    return key === undefined ? payloadOf(payload) : { key: keyOf(key), payload: payloadOf(payload) };
  if (payload !== undefined && payloadOf(payload).length > 0)
    throw new TypeError('An entry that deletes its key has no payload.');
  return { key: keyOf(key), payload: undefined };
}

function payloadOf(given: unknown): Uint8Array {
  const complaint = 'An entry is a Uint8Array or a string, alone or as the payload of { key, payload }.';
  return bytesOf(given, complaint, 'An entry', MAX_PAYLOAD_BYTES);
}

function keyOf(given: unknown): Uint8Array {
  const key = bytesOf(given, 'A key is a Uint8Array or a string.', 'A key', MAX_KEY_BYTES);
  if (key.length === 0) throw new RangeError('A key holds at least one byte.');
  return key;
}

function bytesOf(given: unknown, complaint: string, what: string, maxBytes: number): Uint8Array {
  const bytes = typeof given === 'string' ? Buffer.from(given) : given;
  if (!isUint8Array(bytes)) throw new TypeError(complaint);
  if (bytes.length <= maxBytes) return bytes;
  throw new LogError('TOO_LARGE', `${what} holds at most ${maxBytes} bytes, not ${bytes.length}.`);
}
