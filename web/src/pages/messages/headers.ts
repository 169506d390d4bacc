/** The typed keys and values of messages' headers. Numbers are little-endian. */
import type { HeaderField } from '../../api/types.js';
import { fromBase64, fromHex, textOf, toBase64, toHex, utf8 } from '../../lib/bytes.js';

const MAX_FIELD_BYTES = 255;
const INTEGERS = ['int', 'uint'].flatMap((sign) => [8, 16, 32, 64, 128].map((bits) => `${sign}${bits}`));
export const HEADER_KINDS = ['string', 'bool', ...INTEGERS, 'float32', 'float64', 'raw'];

const bitsOf = (kind: string) => Number(kind.replace(/\D/g, ''));
const wrapped = (kind: string, value: bigint) =>
  kind.startsWith('u') ? BigInt.asUintN(bitsOf(kind), value) : BigInt.asIntN(bitsOf(kind), value);

/** The fewest digits that give the same 32 bits. Nine always do. */
function float32Text(value: number): string {
  const candidates = Array.from({ length: 9 }, (_, index) => Number(value.toPrecision(index + 1)));
  return String(candidates.find((each) => Math.fround(each) === value) ?? value);
}

/** Kafka's headers have no kinds, so their text comes as bytes. The quotes tell it from hex. */
function rawText(bytes: Uint8Array): string {
  const text = textOf(bytes);
  return text === undefined || /\p{Cc}/u.test(text) ? toHex(bytes) : `"${text}"`;
}

export function fieldText({ kind, value }: HeaderField): string {
  const bytes = fromBase64(value);
  if (kind === 'string') return textOf(bytes) ?? toHex(bytes);
  if (kind === 'bool') return String(bytes[0] === 1);
  if (kind === 'float32') return float32Text(new DataView(bytes.buffer).getFloat32(0, true));
  if (kind === 'float64') return String(new DataView(bytes.buffer).getFloat64(0, true));
  if (!INTEGERS.includes(kind)) return rawText(bytes);
  return String(
    wrapped(
      kind,
      bytes.reduceRight((high, byte) => (high << 8n) | BigInt(byte), 0n),
    ),
  );
}

function numberBytes(kind: string, text: string): Uint8Array | undefined {
  const bytes = new Uint8Array(bitsOf(kind) / 8);
  if (INTEGERS.includes(kind)) {
    if (!/^-?\d{1,39}$/.test(text) || wrapped(kind, BigInt(text)) !== BigInt(text)) return undefined;
    return bytes.map((_, at) => Number((BigInt(text) >> BigInt(8 * at)) & 0xffn));
  }
  const value = kind === 'float32' ? Math.fround(Number(text)) : Number(text);
  if (text === '' || !Number.isFinite(value)) return undefined;
  new DataView(bytes.buffer)[kind === 'float32' ? 'setFloat32' : 'setFloat64'](0, value, true);
  return bytes;
}

function valueBytes(kind: string, text: string, what: string): Uint8Array | undefined {
  if (kind === 'string') return utf8(text);
  if (kind === 'raw') return fromHex(text, what);
  if (kind !== 'bool') return numberBytes(kind, text.trim());
  const index = ['false', 'true'].indexOf(text.trim().toLowerCase());
  return index < 0 ? undefined : Uint8Array.of(index);
}

function expectedOf(kind: string): string {
  if (kind === 'bool') return 'true or false';
  if (!INTEGERS.includes(kind)) return `a number that fits a ${kind}, such as 0.5`;
  const valueCount = 1n << BigInt(bitsOf(kind));
  const least = kind.startsWith('u') ? 0n : -valueCount / 2n;
  return `a whole number from ${least} to ${least + valueCount - 1n}`;
}

/** `what` is what an error calls it. */
export function headerField(kind: string, text: string, what: string): HeaderField {
  const bytes = valueBytes(kind, text, what);
  if (!bytes) throw new Error(`${what} must be ${expectedOf(kind)}.`);
  if (bytes.length === 0) throw new Error(`${what} is empty.`);
  if (bytes.length > MAX_FIELD_BYTES) {
    throw new Error(`${what} has ${bytes.length} bytes, and can have ${MAX_FIELD_BYTES} at most.`);
  }
  return { kind, value: toBase64(bytes) };
}
