/** Between a message's key and a record's fields. */
import { isUtf8 } from 'node:buffer';
import { asFields, fieldOf, withField } from './fields.js';
import { decodeValue, encodeText } from './formats.js';
import type { Fields } from './json.js';
import { BadRecord, type ConnectorRecord } from './plugin.js';

export type Key = string | Uint8Array;

/** The settings `key_field` and `deleted_field`. */
export interface KeyFields {
  readonly keyFields: readonly string[];
  readonly deletedField: string | undefined;
}

const isPresent = (value: unknown) => value !== undefined && value !== null;

export const keyOf = ({ key, binaryKey }: ConnectorRecord): Key | undefined => key ?? binaryKey;

export function withKey<Kind extends ConnectorRecord>(record: Kind, bytes: Buffer): Kind {
  return isUtf8(bytes)
    ? { ...record, key: bytes.toString() }
    : { ...record, key: undefined, binaryKey: bytes };
}

/** One field's text, or a JSON array of several. Undefined if any is missing. */
export function keyIn(value: unknown, paths: readonly string[]): string | undefined {
  const parts = paths.map((path) => fieldOf(value, path));
  if (parts.length === 0 || !parts.every(isPresent)) return undefined;
  return encodeText(parts.length === 1 ? parts[0] : parts, 'text');
}

/** The reverse of `keyIn`. */
export function partsOf(key: Key, names: readonly string[]): unknown[] {
  if (names.length === 1) return [key];
  try {
    const parts = decodeValue(key, 'json');
    if (Array.isArray(parts) && parts.length === names.length) return parts;
  } catch {
    // It gets the same reason as JSON of another shape.
  }
  throw new BadRecord(`Its key is not a JSON array of ${names.join(', ')}.`);
}

/** A flag or a time of deletion, as tables and feeds have them. */
const MEANS_KEPT = /^(false|f|no|n|0|)$/i;

/** A source's record, with the key and the deletion that its fields state. */
export function keyedByFields(
  record: ConnectorRecord,
  { keyFields, deletedField }: KeyFields,
): ConnectorRecord {
  if (keyFields.length === 0 && deletedField === undefined) return record;
  const mark = deletedField && fieldOf(record.value, deletedField);
  return {
    ...record,
    key: keyIn(record.value, keyFields) ?? record.key,
    deleted: record.deleted || (isPresent(mark) && !MEANS_KEPT.test(encodeText(mark, 'text'))),
  };
}

/** A sink's value, with fields for its key and its deletion. A key's field that it has already is left alone. */
export function withKeyFields(record: ConnectorRecord, settings: KeyFields): Fields {
  const { value, deleted = false } = record;
  const key = keyOf(record);
  const { keyFields, deletedField } = settings;
  let fields = deleted ? {} : asFields(value);
  if (key !== undefined && keyFields.some((path) => !isPresent(fieldOf(fields, path)))) {
    if (typeof key !== 'string') throw new BadRecord('Its key is not valid UTF-8, so no field can hold it.');
    for (const [index, part] of partsOf(key, keyFields).entries()) {
      const path = keyFields[index] as string;
      if (!isPresent(fieldOf(fields, path))) fields = withField(fields, path, part);
    }
  }
  return deletedField === undefined ? fields : withField(fields, deletedField, deleted);
}
