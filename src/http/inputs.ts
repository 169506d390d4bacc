/** The parts that requests are made of, and the one way of refusing them. */
import { z } from 'zod';
import { messageOf } from '../base/errors.js';
import { decodeText } from '../config/text.js';
import { BrokerError } from '../protocol/errors.js';
import {
  type Identifier,
  NO_CONTEXT,
  type Options,
  type OptionValue,
  type PartitionContext,
} from '../protocol/records.js';

const MAX_U32 = 0xffff_ffff;

export const u32 = z.int().min(0).max(MAX_U32);
/** As on every transport, the largest u64 means "no limit". */
export const u64 = z
  .number()
  .min(0)
  .max(2 ** 64)
  .refine(Number.isInteger, 'Expected a whole number')
  .transform((value) => (value === 2 ** 64 ? Infinity : value));

const digits = z
  .string()
  .regex(/^\d{1,20}$/, 'Expected a whole number')
  .transform(Number);
export const u32Text = digits.pipe(u32);
export const u64Text = digits.pipe(u64);
export const flagText = z.enum(['true', 'false']).transform((text) => text === 'true');

/** No lone surrogate, as names are stored in UTF-8. */
export const text = z.string().refine((value) => value.isWellFormed(), 'Expected valid Unicode');
export const shortText = text.refine(
  (value) => value !== '' && Buffer.byteLength(value) <= 255,
  'Expected 1 to 255 bytes',
);

/** Digits are an id, and anything else is a name. */
export const identifierText = shortText.transform(
  (value): Identifier => (/^\d+$/.test(value) && Number(value) <= MAX_U32 ? Number(value) : value),
);

const optionValue = z.union([shortText, z.boolean(), u64]).transform((value): OptionValue => {
  if (typeof value === 'string') return { kind: 'string', value };
  return typeof value === 'boolean' ? { kind: 'bool', value } : { kind: 'u64', value };
});

export const options = z
  .record(shortText, optionValue)
  .nullish()
  .transform((given): Options => new Map(Object.entries(given ?? {})));

export const contextOf = (incarnation: number): PartitionContext => ({ ...NO_CONTEXT, incarnation });

/** Only its incarnation counts, since HTTP has no groups. A partition made anew since then refuses the request. */
export const context = z
  .object({ incarnation: z.int().min(0) })
  .nullish()
  .transform((given) => contextOf(given?.incarnation ?? 0));

export function checked<Schema extends z.ZodType>(schema: Schema, value: unknown, part: string) {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const { path = [], message = '' } = result.error.issues[0] ?? {};
  const place = path.length > 0 ? `${part}, at ${path.join('.')}` : part;
  throw new BrokerError('invalidCommand', `In the ${place}: ${message}.`.slice(0, 1000));
}

export function bodyText(body: Uint8Array): string {
  try {
    return decodeText(body, 'The body');
  } catch (error) {
    throw new BrokerError('invalidUtf8', messageOf(error));
  }
}

export function parsedJson(json: string, what: string, parse: (json: string) => unknown = JSON.parse) {
  try {
    return parse(json);
  } catch (error) {
    throw new BrokerError('invalidFormat', `${what} is not JSON: ${messageOf(error).slice(0, 200)}`);
  }
}
