// Zod 4's own entry point loads every locale, a third of an embedded broker's whole start.
import { z } from 'zod/v3';
import { parseAddress } from './address.js';
import { formatDuration, formatSize, parseDuration, parseSize } from './quantities.js';

/** A kind of value. Every kind also reads text, because that is all an environment variable holds. */
export interface Kind<Value> {
  /** Completes the sentence "It must be ...". */
  readonly allowed: string;
  readonly schema: z.ZodType<Value, z.ZodTypeDef, unknown>;
}

const word = z.union([z.string(), z.number(), z.boolean()]).transform((value) => String(value).trim());
const lowerCaseWord = word.transform((text) => text.toLowerCase());

export function oneOf<const Name extends string>(...names: [Name, ...Name[]]): Kind<Name> {
  return {
    allowed: names.map((name) => `"${name}"`).join(' or '),
    schema: lowerCaseWord.pipe(z.enum(names)),
  };
}

const YES = ['true', 'yes', 'on', '1'] as const;
export const flag: Kind<boolean> = {
  allowed: 'true or false',
  schema: oneOf(...YES, 'false', 'no', 'off', '0').schema.transform((name) =>
    YES.some((yes) => yes === name),
  ),
};

export const flagOrAuto: Kind<boolean | 'auto'> = {
  allowed: '"auto", true or false',
  schema: z.union([oneOf('auto').schema, flag.schema]),
};

export function count(min: number, max: number): Kind<number> {
  return {
    allowed: `a whole number from ${min} to ${max}`,
    schema: word.pipe(z.string().regex(/^\d+$/)).pipe(z.coerce.number().min(min).max(max)),
  };
}

function range(min: number, max: number, format: (value: number) => string): string {
  return max === Infinity ? `of at least ${format(min)}` : `from ${format(min)} to ${format(max)}`;
}

export function size(minBytes: number, maxBytes = Infinity): Kind<number> {
  return {
    allowed: `a size ${range(minBytes, maxBytes, formatSize)} (units: B, KB, KiB, MB, MiB, GB, GiB, TB, TiB)`,
    schema: word.transform(parseSize).pipe(z.number().min(minBytes).max(maxBytes)),
  };
}

export function duration(minMs: number, maxMs = Infinity): Kind<number> {
  return {
    allowed: `a duration ${range(minMs, maxMs, formatDuration)} (units: ms, s, m, h, days, weeks, months, years)`,
    schema: word.transform(parseDuration).pipe(z.number().min(minMs).max(maxMs).transform(Math.round)),
  };
}

/** `"auto"` reads as undefined: the value is decided later, from the machine. */
export function orAuto(kind: Kind<number>): Kind<number | undefined> {
  return {
    allowed: `"auto" or ${kind.allowed}`,
    schema: z.union([oneOf('auto').schema.transform(() => undefined), kind.schema]),
  };
}

export function orUnlimited(kind: Kind<number>): Kind<number> {
  return {
    allowed: `"unlimited" or ${kind.allowed}`,
    schema: z.union([oneOf('unlimited', 'none', 'never').schema.transform(() => Infinity), kind.schema]),
  };
}

export const address = {
  allowed: 'a host and a port, such as "127.0.0.1:8090", "[::1]:8090" or "localhost:0"',
  schema: word.transform(parseAddress).pipe(z.object({ host: z.string(), port: z.number() })),
};

export const directory: Kind<string> = {
  allowed: `the path of a directory (write a Windows path in single quotes: 'C:\\galgo')`,
  // A control character is what "C:\new" turns into between double quotes.
  schema: z
    .string()
    .trim()
    .regex(/^\P{Cc}+$/u),
};

/** `absent` reads as undefined. */
export function fileOr(absent: 'auto' | 'none'): Kind<string | undefined> {
  return {
    allowed: `"${absent}" or ${directory.allowed.replace('directory', 'file')}`,
    schema: z.union([oneOf(absent).schema.transform(() => undefined), directory.schema]),
  };
}

/** Takes any text, so that no error quotes it, and hides it in a function, so that no dump of the settings does. */
export const secretOrNone: Kind<(() => string) | undefined> = {
  allowed: '"none" or text',
  schema: word.transform((text) => (text.toLowerCase() === 'none' ? undefined : () => text)),
};

/** As a browser sends it: lower case, with no path and no default port. */
function parseOrigin(text: string): string | undefined {
  if (text === '*') return text;
  const url = URL.canParse(text) ? new URL(text) : undefined;
  return url && url.href === `${url.origin}/` && !text.includes('*') ? url.origin : undefined;
}

export const origins: Kind<readonly string[]> = {
  allowed: '"none", "*" or a list of origins, such as ["https://app.example.com"]',
  schema: z
    .union([z.array(word), lowerCaseWord.transform((text) => (text === 'none' ? [] : text.split(',')))])
    .transform((list) => list.map((text) => parseOrigin(text.trim())))
    .pipe(z.array(z.string())),
};
