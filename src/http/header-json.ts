/** User headers as Iggy's JSON has them: typed keys and values in base64. */
import { z } from 'zod';
import { MAX_HEADER_FIELD_BYTES } from '../kernel/layouts.js';
import { remainingBytes, sized, struct, untilEnd } from '../protocol/codec/codec.js';
import { Reader } from '../protocol/codec/reader.js';
import { Writer } from '../protocol/codec/writer.js';
import { typedValue, type ValueKind, valueKind, wideTypedValue } from '../protocol/typed-values.js';
import { shortText } from './inputs.js';
import { anyCase } from './sdk-habits.js';

export const KIND_NAMES: Readonly<Record<ValueKind, string>> = {
  raw: 'raw',
  string: 'string',
  bool: 'bool',
  i8: 'int8',
  i16: 'int16',
  i32: 'int32',
  i64: 'int64',
  i128: 'int128',
  u8: 'uint8',
  u16: 'uint16',
  u32: 'uint32',
  u64: 'uint64',
  u128: 'uint128',
  f32: 'float32',
  f64: 'float64',
};
const KINDS = new Map(Object.entries(KIND_NAMES).map(([kind, name]) => [name, kind as ValueKind]));

interface Field {
  readonly kind: ValueKind;
  readonly value: Uint8Array;
}

const field = struct<Field>({ kind: valueKind, value: sized(remainingBytes) });
interface Entry {
  readonly key: Field;
  readonly value: Field;
}

const entries = untilEnd(struct<Entry>({ key: field, value: field }));
const checkedEntries = untilEnd(
  struct({
    key: typedValue("A header's key", 'invalidHeaderValue'),
    value: wideTypedValue("A header's value", 'invalidHeaderValue'),
  }),
);

/** Node's decoder skips what is not base64, so the text must be what the bytes encode to. */
export const base64 = z
  .string()
  .meta({ contentEncoding: 'base64' })
  .transform((encoded, context) => {
    const bytes = Buffer.from(encoded, 'base64');
    if (bytes.toString('base64') !== encoded) context.addIssue('Expected base64, with its padding');
    return bytes;
  });

const fieldJson = z.object({
  kind: anyCase([...KINDS.keys()]).transform((name) => KINDS.get(name) as ValueKind),
  value: base64,
});

/** Iggy 0.6 sends them by name, as its keys are all strings. */
export const namedHeadersJson = z.record(shortText, fieldJson).transform((byName) =>
  Object.entries(byName).map(([name, value]) => ({
    key: { kind: 'string' as const, value: Buffer.from(name) },
    value,
  })),
);

export const listedHeadersJson = z.array(z.object({ key: fieldJson, value: fieldJson }));

/** A string holds headers that a client encrypted. */
export const headersJson = z.union([listedHeadersJson, base64, namedHeadersJson]);

export function headerBytes(
  headers: z.output<typeof headersJson> | null | undefined,
  more: readonly Entry[] | null | undefined,
): Uint8Array | undefined {
  if (headers instanceof Uint8Array) return headers;
  if (!headers && !more) return undefined;
  const writer = new Writer();
  entries.write(writer, [...(headers ?? []), ...(more ?? [])]);
  checkedEntries.read(new Reader().over(writer.written()));
  return writer.written();
}

const fieldText = ({ kind, value }: Field) => ({
  kind: KIND_NAMES[kind],
  value: Buffer.from(value).toString('base64'),
});

/** Undefined for headers that a client encrypted. */
function entriesIn(bytes: Buffer) {
  try {
    checkedEntries.read(new Reader().over(bytes));
    return entries.read(new Reader().over(bytes));
  } catch {
    return undefined;
  }
}

const isWide = ({ value: { value } }: Entry) => value.length === 0 || value.length > MAX_HEADER_FIELD_BYTES;

const listText = (list: readonly Entry[]) =>
  JSON.stringify(list.map(({ key, value }) => ({ key: fieldText(key), value: fieldText(value) })));

/** As Iggy 0.6 has them. It knows only keys that are text. */
const namedText = (list: readonly Entry[]) =>
  JSON.stringify(
    Object.fromEntries(list.map(({ key, value }) => [Buffer.from(key.value).toString(), fieldText(value)])),
  );

export function writeHeaders(bytes: Buffer): string {
  const list = bytes.length === 0 ? [] : entriesIn(bytes);
  return list ? listText(list) : `"${bytes.toString('base64')}"`;
}

/** The properties of a polled message. Iggy's SDKs fail on an empty or long value, but pass over what they do not know. */
export function writeHeaderFields(bytes: Buffer, isNamed: boolean): string {
  const list = bytes.length === 0 ? [] : entriesIn(bytes);
  if (list === undefined) return `,"user_headers":${isNamed ? '{}' : writeHeaders(bytes)}`;
  const wide = list.filter(isWide);
  const plain = (isNamed ? namedText : listText)(list.filter((entry) => !isWide(entry)));
  return `,"user_headers":${plain}${wide.length > 0 ? `,"wide_headers":${listText(wide)}` : ''}`;
}
