import { viewOf } from '../../base/integers.js';
import { STRING_KIND } from '../../kernel/frame-cursor.js';
import { MAX_HEADER_FIELD_BYTES } from '../../kernel/layouts.js';
import { struct, untilEnd } from '../../protocol/codec/codec.js';
import { Reader } from '../../protocol/codec/reader.js';
import { Writer } from '../../protocol/codec/writer.js';
import { type TypedValue, typedValue, wideTypedValue } from '../../protocol/typed-values.js';
import { ClientError, invalidArgument } from '../errors.js';

export type HeaderValue = TypedValue['value'];
export type Headers = Readonly<Record<string, HeaderValue>>;
/** A plain number goes as i32 or else f64, a bigint as the first of i64, u64, i128 and u128 that holds it. */
export type HeadersToSend = Readonly<Record<string, HeaderValue | TypedValue | undefined>>;

export interface TypedHeader {
  readonly key: TypedValue;
  readonly value: TypedValue;
}

const header = struct<TypedHeader>({
  key: typedValue("A header's key", 'invalidHeaderKey'),
  value: wideTypedValue("A header's value", 'invalidHeaderValue'),
});
const headerList = untilEnd(header);

function wideKind(value: bigint): 'i64' | 'u64' | 'i128' | 'u128' {
  if (BigInt.asIntN(64, value) === value) return 'i64';
  if (BigInt.asUintN(64, value) === value) return 'u64';
  return BigInt.asIntN(128, value) === value ? 'i128' : 'u128';
}

function typed(key: string, value: HeaderValue | TypedValue): TypedValue {
  if (typeof value === 'string') return { kind: 'string', value };
  if (typeof value === 'boolean') return { kind: 'bool', value };
  if (typeof value === 'number') return { kind: Object.is(value | 0, value) ? 'i32' : 'f64', value };
  if (typeof value === 'bigint') return { kind: wideKind(value), value };
  if (value instanceof Uint8Array) return { kind: 'raw', value };
  if (typeof value?.kind === 'string') return value;
  throw invalidArgument(
    `The header ${JSON.stringify(key)} must be a string, number, bigint, boolean or bytes.`,
  );
}

const scratch = new Writer();

/** Encoded headers can be given to any number of messages. */
export function encodeHeaders(headers: HeadersToSend): Buffer {
  scratch.at = 0;
  for (const [key, value] of Object.entries(headers)) {
    if (value !== undefined) header.write(scratch, { key: typed(key, key), value: typed(key, value) });
  }
  return Buffer.from(scratch.written());
}

export function encodeTypedHeader(typedHeader: TypedHeader): Buffer {
  scratch.at = 0;
  header.write(scratch, typedHeader);
  return Buffer.from(scratch.written());
}

/** A field of a header starts with its kind, and a u32 length. */
const FIELD_HEAD_BYTES = 5;

/** Whether a value is empty or longer than Iggy allows. Bytes that are no headers, such as encrypted ones, have none. */
export function hasWideValue(view: DataView, startAt: number, byteCount: number): boolean {
  const endAt = startAt + byteCount;
  let isWide = false;
  let at = startAt;
  for (let isValue = false; at + FIELD_HEAD_BYTES <= endAt; isValue = !isValue) {
    const length = view.getUint32(at + 1, true);
    if (isValue && (length === 0 || length > MAX_HEADER_FIELD_BYTES)) isWide = true;
    at += FIELD_HEAD_BYTES + length;
  }
  return isWide && at === endAt;
}

/** The bytes of the first header whose name is the string `name`, as the broker finds a topic's `key_header`. */
export function headerBytes(headers: Uint8Array, name: Buffer): Uint8Array | undefined {
  const view = viewOf(headers);
  for (let at = 0; at + FIELD_HEAD_BYTES <= headers.length; ) {
    const nameEndAt = at + FIELD_HEAD_BYTES + view.getUint32(at + 1, true);
    const valueAt = nameEndAt + FIELD_HEAD_BYTES;
    if (valueAt > headers.length) break;
    const endAt = valueAt + view.getUint32(nameEndAt + 1, true);
    if (endAt > headers.length) break;
    if (headers[at] === STRING_KIND && name.equals(headers.subarray(at + FIELD_HEAD_BYTES, nameEndAt)))
      return headers.subarray(valueAt, endAt);
    at = endAt;
  }
  return undefined;
}

export function decodeTypedHeaders(bytes: Buffer): readonly TypedHeader[] {
  try {
    return headerList.read(new Reader().over(bytes));
  } catch (cause) {
    throw new ClientError('undecodableMessage', "A message's headers are malformed or encrypted.", { cause });
  }
}

/** Other SDKs may use keys that are no strings. Bytes become hex, and the rest their usual text. */
export function plainHeaders(headers: readonly TypedHeader[]): Headers {
  return Object.fromEntries(
    headers.map(({ key, value }) => [
      key.kind === 'raw' ? Buffer.from(key.value).toString('hex') : String(key.value),
      value.value,
    ]),
  );
}
