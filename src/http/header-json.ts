/** User headers as Iggy's JSON has them: typed keys and values in base64. */
import { z } from 'zod';
import { remainingBytes, sized, struct, untilEnd } from '../protocol/codec/codec.js';
import { Reader } from '../protocol/codec/reader.js';
import { Writer } from '../protocol/codec/writer.js';
import { typedValue, type ValueKind, valueKind } from '../protocol/typed-values.js';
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
const entries = untilEnd(struct<{ key: Field; value: Field }>({ key: field, value: field }));
const checkedFields = untilEnd(typedValue("A header's key or value", 'invalidHeaderValue'));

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

/** A string holds headers that a client encrypted. */
export const headersJson = z.union([
  z.array(z.object({ key: fieldJson, value: fieldJson })),
  base64,
  namedHeadersJson,
]);

export function headerBytes(headers: z.output<typeof headersJson>): Uint8Array {
  if (headers instanceof Uint8Array) return headers;
  const writer = new Writer();
  entries.write(writer, headers);
  checkedFields.read(new Reader().over(writer.written()));
  return writer.written();
}

const fieldText = ({ kind, value }: Field) => ({
  kind: KIND_NAMES[kind],
  value: Buffer.from(value).toString('base64'),
});

/** Undefined for headers that a client encrypted. */
function entriesIn(bytes: Buffer) {
  try {
    checkedFields.read(new Reader().over(bytes));
    return entries.read(new Reader().over(bytes));
  } catch {
    return undefined;
  }
}

export function writeHeaders(bytes: Buffer): string {
  if (bytes.length === 0) return '[]';
  return JSON.stringify(
    entriesIn(bytes)?.map(({ key, value }) => ({ key: fieldText(key), value: fieldText(value) })) ??
      bytes.toString('base64'),
  );
}

/** As Iggy 0.6 has them. It knows only keys that are text, and no encrypted headers. */
export function writeNamedHeaders(bytes: Buffer): string {
  const named = entriesIn(bytes)?.map(({ key, value }) => [
    Buffer.from(key.value).toString(),
    fieldText(value),
  ]);
  return JSON.stringify(Object.fromEntries(named ?? []));
}
