/** Headers as Iggy's command line writes them: `key:kind:value`, with commas between. */
import { InvalidArgumentError } from 'commander';
import type { HeadersToSend, TypedValue } from '../../client/index.js';
import { name } from '../arguments.js';

const KINDS = 'raw, string, bool, int8 to int128, uint8 to uint128, float32 and float64';

function parseValue(kind: string, text: string): TypedValue | undefined {
  if (kind === 'string') return { kind, value: text };
  if (kind === 'raw') return { kind, value: Buffer.from(text) };
  if (kind === 'bool') return /^(true|false)$/i.test(text) ? { kind, value: /^t/i.test(text) } : undefined;
  if (kind === 'float32' || kind === 'float64') {
    const value = text.trim() === '' ? Number.NaN : Number(text);
    if (!Number.isFinite(kind === 'float32' ? Math.fround(value) : value)) return undefined;
    return { kind: kind === 'float32' ? 'f32' : 'f64', value };
  }
  const [, unsigned, width] = /^(u?)int(8|16|32|64|128)$/.exec(kind) ?? [];
  if (width === undefined) throw new InvalidArgumentError(`The kinds are ${KINDS}.`);
  if (!/^-?\d{1,39}$/.test(text)) return undefined;
  const [bits, whole] = [Number(width), BigInt(text)];
  if ((unsigned ? BigInt.asUintN(bits, whole) : BigInt.asIntN(bits, whole)) !== whole) return undefined;
  return { kind: `${unsigned || 'i'}${bits}`, value: bits > 32 ? whole : Number(whole) } as TypedValue;
}

/** One header, whose text may hold anything. */
export function parseTextHeader(header: string, earlier: HeadersToSend = {}): HeadersToSend {
  const at = header.indexOf('=');
  if (at < 0) throw new InvalidArgumentError('Write it as name=text.');
  return { ...earlier, [name(header.slice(0, at))]: header.slice(at + 1) };
}

export function parseHeaders(list: string, earlier: HeadersToSend = {}): HeadersToSend {
  const entries = list.split(',').map((header) => {
    const [, key, kind, text] = /^([^:]+):([^:]+):(.*)$/s.exec(header) ?? [];
    if (key === undefined || kind === undefined || text === undefined) {
      throw new InvalidArgumentError(
        'Write a header as key:kind:value. For text with commas, use --header name=text.',
      );
    }
    const value = parseValue(kind.toLowerCase(), text);
    if (value === undefined) throw new InvalidArgumentError(`"${text}" is no ${kind}.`);
    return [name(key), value];
  });
  return { ...earlier, ...Object.fromEntries(entries) };
}
