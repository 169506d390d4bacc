/** The parts that Kafka's layouts are made of. One declaration reads and writes every version. */
import { isUtf8 } from 'node:buffer';
import type { KafkaReader } from './reader.js';
import type { KafkaWriter } from './writer.js';

const MAX_STRING_BYTES = 32_767;
export const NO_UUID = '00000000-0000-0000-0000-000000000000';
export const NO_BYTES: Uint8Array = new Uint8Array(0);

/** It reads a `Value` and writes a `Given`. A structure may be given without the fields that take `undefined`. */
export class Field<Value, Given = Value> {
  readonly read: (reader: KafkaReader) => Value;
  readonly write: (writer: KafkaWriter, value: Given) => void;
  /** What a version that lacks the field is read as. */
  readonly absent: Value;

  constructor(absent: Value, read: Field<Value>['read'], write: Field<Value, Given>['write']) {
    this.absent = absent;
    this.read = read;
    this.write = write;
  }

  /** Present only in versions `first` to `last`. */
  within(first: number, last: number): Field<Value, Given> {
    const { absent, read, write } = this;
    return new Field(
      absent,
      (reader) => (reader.version >= first && reader.version <= last ? read(reader) : absent),
      (writer, value) => {
        if (writer.version >= first && writer.version <= last) write(writer, value);
      },
    );
  }

  since(first: number): Field<Value, Given> {
    return this.within(first, Infinity);
  }

  until(last: number): Field<Value, Given> {
    return this.within(0, last);
  }

  /** Gives it a default. Call it before `since`, `until` or `within`. */
  or(byDefault: Value & Given): Field<Value, Given | undefined> {
    return new Field<Value, Given | undefined>(byDefault, this.read, (writer, value) =>
      this.write(writer, value === undefined ? byDefault : value),
    );
  }
}

export type ValueOf<Of> = Of extends { readonly absent: infer Value } ? Value : never;
export type GivenTo<Of> = Of extends { write(writer: KafkaWriter, value: infer Given): void } ? Given : never;

const integer = (bytes: 1 | 2 | 4) =>
  new Field(
    0 as number,
    (reader) => reader.int(bytes),
    (writer, value) => writer.int(value, bytes),
  );

export const int8 = integer(1);
export const int16 = integer(2);
export const int32 = integer(4);

export const int64 = new Field<number>(
  0,
  (reader) => reader.int64(),
  (writer, value) => writer.int64(value),
);

export const bool = new Field<boolean>(
  false,
  (reader) => reader.int(1) !== 0,
  (writer, value) => writer.int(Number(value), 1),
);

/** Spelt as a topic's identity is. */
export const uuid = new Field<string>(
  NO_UUID,
  (reader) => {
    const at = reader.take(16);
    if (at < 0) return NO_UUID;
    return reader.bytes.toString('hex', at, at + 16).replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
  },
  (writer, value) => writer.text(value.replaceAll('-', ''), 16, 'hex'),
);

/** Something with its length in front, where a negative one means null. */
function sized<Value, Given>(
  fixedBytes: 2 | 4,
  read: (reader: KafkaReader, length: number) => Value,
  write: (writer: KafkaWriter, value: Given) => void,
): Field<Value | null, Given | null | undefined> {
  return new Field<Value | null, Given | null | undefined>(
    null,
    (reader) => {
      const length = reader.length(fixedBytes);
      return length < 0 ? null : read(reader, length);
    },
    (writer, value) => (value == null ? writer.length(-1, fixedBytes) : write(writer, value)),
  );
}

/** Some clients send null for what is empty. */
function neverNull<Value, Given>(field: Field<Value | null, Given | null | undefined>, empty: Value) {
  return new Field<Value, Given>(empty, (reader) => field.read(reader) ?? empty, field.write);
}

export const nullableString = sized(
  2,
  (reader, length) => {
    if (length > MAX_STRING_BYTES) reader.fail(`A string may have ${MAX_STRING_BYTES} bytes at most.`);
    const at = reader.take(length);
    if (at < 0) return '';
    const text = reader.bytes.toString('utf8', at, at + length);
    if (!text.includes('\ufffd') || isUtf8(reader.bytes.subarray(at, at + length))) return text;
    reader.fail('The request has a string that is not UTF-8.');
    return '';
  },
  (writer, value: string) => {
    const bytes = Buffer.byteLength(value);
    // Only an error's message that quotes a request can be so long.
    if (bytes > MAX_STRING_BYTES) return nullableString.write(writer, value.slice(0, MAX_STRING_BYTES / 4));
    writer.length(bytes, 2);
    writer.text(value, bytes, 'utf8');
  },
) as Field<string | null, string | null | undefined>;

export const string = neverNull(nullableString, '');

/** Read as a copy, which outlives the frame. */
export const bytes = neverNull(
  sized(
    4,
    (reader, length): Uint8Array => {
      const at = reader.take(length);
      return at < 0 ? NO_BYTES : Uint8Array.prototype.slice.call(reader.bytes, at, at + length);
    },
    (writer, value: Uint8Array) => {
      writer.length(value.length, 4);
      writer.bytes(value);
    },
  ),
  NO_BYTES,
);

/** Where record batches lie in the request's memory. */
export interface RecordsSpan {
  readonly startAt: number;
  readonly endAt: number;
}

/** Read as a span, and written from borrowed pieces. It is never written as null, which librdkafka refuses. */
export const records = new Field<RecordsSpan, readonly Uint8Array[] | undefined>(
  { startAt: 0, endAt: 0 },
  (reader) => {
    const startAt = reader.take(Math.max(0, reader.length(4)));
    return { startAt: startAt < 0 ? reader.at : startAt, endAt: reader.at };
  },
  (writer, pieces = []) => {
    writer.length(
      pieces.reduce((sum, { length }) => sum + length, 0),
      4,
    );
    for (const piece of pieces) writer.bytes(piece);
  },
);

export function nullableArray<Value, Given>(element: Field<Value, Given>) {
  return sized(
    4,
    (reader, count): readonly Value[] => {
      const values: Value[] = [];
      while (values.length < count && reader.nextElement()) values.push(element.read(reader));
      return values;
    },
    (writer, values: readonly Given[]) => {
      writer.length(values.length, 4);
      for (const value of values) element.write(writer, value);
    },
  );
}

export function array<Value, Given>(element: Field<Value, Given>) {
  return neverNull<readonly Value[], readonly Given[]>(nullableArray(element), []);
}

type AnyField = Pick<Field<unknown, never>, 'absent' | 'read' | 'write'>;
export type Shape = Readonly<Record<string, AnyField>>;
export type Decoded<Of> = { readonly [Name in keyof Of]: ValueOf<Of[Name]> };
type OptionalNames<Of> = { [Name in keyof Of]: undefined extends GivenTo<Of[Name]> ? Name : never }[keyof Of];
export type Encodable<Of> = { readonly [Name in Exclude<keyof Of, OptionalNames<Of>>]: GivenTo<Of[Name]> } & {
  readonly [Name in OptionalNames<Of>]?: GivenTo<Of[Name]>;
};

/** Its fields, in the order of their declaration. */
export function struct<Of extends Shape>(shape: Of): Field<Decoded<Of>, Encodable<Of>> {
  const fields = Object.entries(shape).map(([name, { read, write, absent }]) => ({
    name,
    read,
    write,
    absent,
  }));
  const blank = Object.fromEntries(fields.map(({ name, absent }) => [name, absent]));
  return new Field(
    blank as Decoded<Of>,
    (reader) => {
      const value = { ...blank };
      for (const { name, read } of fields) value[name] = read(reader);
      reader.skipTags();
      return value as Decoded<Of>;
    },
    (writer, value: Encodable<Of>) => {
      for (const { name, write } of fields) write(writer, (value as Record<string, never>)[name] as never);
      writer.noTags();
    },
  );
}

export function structs<Of extends Shape>(shape: Of) {
  return array(struct(shape));
}

/** Zero unless it is given. */
export const errorCode = int16.or(0);
/** Galgo throttles by not reading. */
export const throttleMs = int32.or(0);
