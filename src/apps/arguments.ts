/** An entrypoint's arguments: from text to values, checked against what the function takes. */
import { AppError } from './abi.js';
import type { Spec } from './spec.js';
import type { ModuleFacts } from './wasm-binary.js';

/** The WebAssembly parameters that each type takes up. */
const WORDS = {
  i8: 'i32',
  u8: 'i32',
  i16: 'i32',
  u16: 'i32',
  i32: 'i32',
  u32: 'i32',
  i64: 'i64',
  u64: 'i64',
  f32: 'f32',
  f64: 'f64',
  utf8: 'i32, i32',
  bytes: 'i32, i32',
  resource: 'i32',
} as const;
export type ArgumentType = keyof typeof WORDS;

export type ArgumentValue = number | bigint | Uint8Array;
/** A resource is still the text that names it. */
export type Argument = ArgumentValue | { readonly resource: string };

function typeNamed(written: string | undefined): ArgumentType | undefined {
  const name = written?.trim().toLowerCase() ?? '';
  if (name === 'hex' || name === 'buffer') return 'bytes';
  return Object.hasOwn(WORDS, name) ? (name as ArgumentType) : undefined;
}

function integerOf(type: ArgumentType, text: string, refuse: (allowed: string) => Error): number | bigint {
  const bits = BigInt(type.slice(1));
  const min = type.startsWith('i') ? -(1n << (bits - 1n)) : 0n;
  const max = min + (1n << bits) - 1n;
  const value = /^\s*([-+]?\d{1,30}|0x[\da-f]{1,30})\s*$/i.test(text) ? BigInt(text) : undefined;
  if (value === undefined || value < min || value > max) throw refuse(`a whole number from ${min} to ${max}`);
  return bits === 64n ? value : Number(value);
}

function valueFrom(type: ArgumentType, text: string, refuse: (allowed: string) => Error): Argument {
  switch (type) {
    case 'resource':
      return { resource: text.trim() };
    case 'utf8':
      return new TextEncoder().encode(text);
    case 'bytes':
      if (!/^hex:/i.test(text)) return new TextEncoder().encode(text);
      if (text.length % 2 !== 0 || !/^hex:[\da-f]*$/i.test(text)) throw refuse('pairs of hexadecimal digits');
      return Uint8Array.from(Buffer.from(text.slice(4), 'hex'));
    case 'f32':
    case 'f64': {
      const value = text.trim() === '' ? Number.NaN : Number(text);
      if (Number.isFinite(type === 'f32' ? Math.fround(value) : value)) return value;
      throw refuse(`a number that an ${type} holds`);
    }
    default:
      return integerOf(type, text, refuse);
  }
}

export function checkArguments({ path, entrypoint, args, params }: Spec, facts: ModuleFacts): Argument[] {
  const signature = facts.functions.get(entrypoint);
  if (signature === undefined || !facts.entrypoints.includes(entrypoint)) {
    const known = facts.entrypoints.slice(0, 20).join(', ') || 'none';
    throw new AppError(
      'notFound',
      `${path} has no entrypoint ${JSON.stringify(entrypoint)}. It has ${known}.`,
    );
  }
  if (signature.results !== '' && signature.results !== 'i32') {
    throw new AppError(
      'mismatch',
      `${entrypoint} returns ${signature.results}; an entrypoint returns i32 or nothing.`,
    );
  }
  const declared = facts.declared.get(entrypoint);
  const expected = params.length > 0 ? params : declared;
  if (expected && expected.length !== args.length) {
    throw new AppError(
      'mismatch',
      `${entrypoint} takes (${expected.join(', ')}), but the count of arguments is ${args.length}.`,
    );
  }
  const types: ArgumentType[] = [];
  const values = args.map((written, index) => {
    const refuse = (allowed: string) =>
      new AppError(
        'invalid',
        `Argument ${index + 1}, ${JSON.stringify(written.slice(0, 80))}, must be ${allowed}.`,
      );
    const prefix = /^(\s*\w+):/.exec(written)?.[1];
    const ownType = typeNamed(prefix);
    const type = ownType ?? typeNamed(expected?.[index]);
    if (type === undefined)
      throw refuse(`of a stated type, as in u32:7. The types are ${Object.keys(WORDS).join(', ')} and hex`);
    types.push(type);
    const keepsPrefix = ownType === undefined || /hex$/i.test(prefix ?? '');
    return valueFrom(type, keepsPrefix ? written : written.slice(written.indexOf(':') + 1), refuse);
  });
  const unlike = [declared, expected].find((list) =>
    list?.some((name, index) => typeNamed(name) !== types[index]),
  );
  if (unlike || types.map((type) => WORDS[type]).join(', ') !== signature.parameters) {
    const takes = unlike?.join(', ') ?? signature.parameters;
    throw new AppError('mismatch', `${entrypoint} takes (${takes}), but was given (${types.join(', ')}).`);
  }
  return values;
}
