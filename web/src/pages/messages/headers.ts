/** The typed keys and values of messages' headers. Numbers are little-endian. */
import type { HeaderField } from '../../api/types.js';
import { fromBase64, fromHex, textOf, toBase64, toHex, utf8 } from '../../lib/bytes.js';

const INTEGERS = ['int', 'uint'].flatMap((sign) => [8, 16, 32, 64, 128].map((bits) => `${sign}${bits}`));
export const HEADER_KINDS = ['string', 'bool', ...INTEGERS, 'float32', 'float64', 'raw'];

const bitsOf = (kind: string) => Number(kind.replace(/\D/g, ''));
const wrapped = (kind: string, value: bigint) =>
  kind.startsWith('u') ? BigInt.asUintN(bitsOf(kind), value) : BigInt.asIntN(bitsOf(kind), value);

export function fieldText({ kind, value }: HeaderField): string {
  const bytes = fromBase64(value);
  if (kind === 'string') return textOf(bytes) ?? toHex(bytes);
  if (kind === 'bool') return String(bytes[0] === 1);
  if (kind === 'float32') return String(new DataView(bytes.buffer).getFloat32(0, true));
  if (kind === 'float64') return String(new DataView(bytes.buffer).getFloat64(0, true));
  if (!INTEGERS.includes(kind)) return toHex(bytes);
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

/** `what` is what an error calls it. */
export function headerField(kind: string, text: string, what: string): HeaderField {
  const bytes = valueBytes(kind, text, what);
  if (!bytes) throw new Error(`${what} is not a valid ${kind}.`);
  return { kind, value: toBase64(bytes) };
}
