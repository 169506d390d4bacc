/** The typed keys and values that user headers and options are made of. */
import { MAX_HEADER_FIELD_BYTES, MAX_USER_HEADERS_BYTES } from '../kernel/layouts.js';
import { type Codec, mapped, oneOf, remainingBytes, sized } from './codec/codec.js';
import type { Reader } from './codec/reader.js';
import type { Writer } from './codec/writer.js';
import { BrokerError, type StatusName } from './errors.js';

export type TypedValue =
  | { readonly kind: 'raw'; readonly value: Uint8Array }
  | { readonly kind: 'string'; readonly value: string }
  | { readonly kind: 'bool'; readonly value: boolean }
  | { readonly kind: 'i8' | 'i16' | 'i32' | 'u8' | 'u16' | 'u32' | 'f32' | 'f64'; readonly value: number }
  | { readonly kind: 'i64' | 'i128' | 'u64' | 'u128'; readonly value: bigint };

export type ValueKind = TypedValue['kind'];

export const valueKind: Codec<ValueKind> = oneOf(
  'kind of a value',
  1,
  [
    'raw',
    'string',
    'bool',
    'i8',
    'i16',
    'i32',
    'i64',
    'i128',
    'u8',
    'u16',
    'u32',
    'u64',
    'u128',
    'f32',
    'f64',
  ],
  'invalidHeaderKind',
);

function bitsOf(kind: ValueKind): number {
  return kind === 'bool' ? 8 : Number(kind.slice(1));
}

function wrapped(kind: ValueKind, value: bigint): bigint {
  return kind[0] === 'i' ? BigInt.asIntN(bitsOf(kind), value) : BigInt.asUintN(bitsOf(kind), value);
}

/** Reads all that is left of `reader` as one value. */
export function readValue(reader: Reader, kind: ValueKind, code: StatusName): TypedValue {
  const length = reader.remainingBytes;
  if (kind === 'raw') return { kind, value: remainingBytes.read(reader) };
  if (kind === 'string') return { kind, value: reader.text(length) };
  if (length * 8 !== bitsOf(kind)) throw new BrokerError(code, `A ${kind} cannot have ${length} bytes.`);
  if (kind === 'bool') return { kind, value: reader.flag() };
  if (kind === 'f32') return { kind, value: reader.borrow(length).readFloatLE() };
  if (kind === 'f64') return { kind, value: reader.borrow(length).readDoubleLE() };
  const whole = reader.borrow(length).reduceRight((sum, byte) => (sum << 8n) | BigInt(byte), 0n);
  const value = wrapped(kind, whole);
  return { kind, value: length > 4 ? value : Number(value) } as TypedValue;
}

export function writeValue(writer: Writer, typed: TypedValue, code: StatusName): void {
  if (typed.kind === 'raw') writer.raw(typed.value);
  else if (typed.kind === 'string') writer.text(typed.value, Buffer.byteLength(typed.value));
  else if (typed.kind === 'bool') writer.flag(typed.value);
  else if (typed.kind === 'f32') writer.raw(new Uint8Array(Float32Array.of(typed.value).buffer));
  else if (typed.kind === 'f64') writer.raw(new Uint8Array(Float64Array.of(typed.value).buffer));
  else {
    const { kind, value } = typed;
    const whole = typeof value === 'bigint' || Number.isInteger(value) ? BigInt(value) : undefined;
    if (whole === undefined || wrapped(kind, whole) !== whole) {
      throw new BrokerError(code, `A ${kind} cannot hold ${String(value)}.`);
    }
    for (let shift = 0; shift < bitsOf(kind); shift += 8) writer.u8(Number((whole >> BigInt(shift)) & 0xffn));
  }
}

/** A kind, a u32 length and 1 to 255 bytes. `code` is the error for a bad one. */
export function typedValue(what: string, code: StatusName): Codec<TypedValue> {
  return boundedValue(what, code, 1, MAX_HEADER_FIELD_BYTES);
}

/** A header's value in a keyed frame, which may be empty or as long as all the headers may be. */
export function wideTypedValue(what: string, code: StatusName): Codec<TypedValue> {
  return boundedValue(what, code, 0, MAX_USER_HEADERS_BYTES);
}

function boundedValue(what: string, code: StatusName, minBytes: number, maxBytes: number): Codec<TypedValue> {
  const checkLength = (length: number) => {
    if (length < minBytes || length > maxBytes) {
      throw new BrokerError(code, `${what} must have ${minBytes} to ${maxBytes} bytes, not ${length}.`);
    }
  };
  const ofKind = (kind: ValueKind) =>
    sized<TypedValue>({
      read(reader) {
        checkLength(reader.remainingBytes);
        return readValue(reader, kind, code);
      },
      write(writer, value) {
        const startAt = writer.at;
        writeValue(writer, value, code);
        checkLength(writer.at - startAt);
      },
    });
  return {
    read: (reader) => ofKind(valueKind.read(reader)).read(reader),
    write(writer, value) {
      valueKind.write(writer, value.kind);
      ofKind(value.kind).write(writer, value);
    },
  };
}

/** A typed value that must be a string. */
export function stringKey(what: string, code: StatusName): Codec<string> {
  return mapped(
    typedValue(what, code),
    (key) => {
      if (key.kind !== 'string') throw new BrokerError(code, `${what} must be a string, not a ${key.kind}.`);
      return key.value;
    },
    (value): TypedValue => ({ kind: 'string', value }),
  );
}
