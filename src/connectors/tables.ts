/** Reads a TOML table by a list of its keys. No error quotes a value, which may be a secret. */
import { closest } from 'fastest-levenshtein';
import { z } from 'zod/v3';
import { ConfigError } from '../config/config-error.js';
import type { Kind } from '../config/kinds.js';
import { type Fields, isFields } from './json.js';

export type Keys = Readonly<Record<string, Kind<unknown>>>;
export type Values<K extends Keys> = { readonly [Key in keyof K]: K[Key] extends Kind<infer V> ? V : never };

export const kind = <Value>(allowed: string, schema: Kind<Value>['schema']): Kind<Value> => ({
  allowed,
  schema,
});

export const optional = <Value>({ allowed, schema }: Kind<Value>) =>
  kind<Value | undefined>(allowed, schema.optional());

export const byDefault = <Value>({ allowed, schema }: Kind<Value>, written: unknown) =>
  kind<Value>(allowed, schema.default(written));

export const text = kind('text', z.string().min(1));
export const texts = kind(
  'a list of names',
  z.union([text.schema.transform((one) => [one]), text.schema.array()]),
);
export const table = kind('a table', z.custom<Fields>(isFields));

export function tableOf<Value>(allowed: string, { schema }: Kind<Value>) {
  const entries = table.schema.transform(Object.entries).pipe(z.array(z.tuple([z.string(), schema])));
  return kind(`a table of ${allowed}`, entries) as Kind<[name: string, value: Value][]>;
}

/** `where` is the table's path, such as `sinks.copy.options`. */
export function readTable<K extends Keys>(written: unknown, keys: K, where: string): Values<K> {
  if (!isFields(written)) throw new ConfigError(`${where} must be a table.`);
  const known = Object.keys(keys);
  const pathOf = (key: string) => (where ? `${where}.${key}` : key);
  const unknown = Object.keys(written).find((key) => !known.includes(key));
  if (unknown !== undefined) {
    const hint = known.length
      ? `Did you mean ${closest(unknown.toLowerCase(), known)}? The keys there are ${known.join(', ')}.`
      : 'There are none.';
    throw new ConfigError(`unknown key ${pathOf(unknown)}. ${hint}`);
  }
  const entries = Object.entries(keys).map(([key, { allowed, schema }]) => {
    const result = schema.safeParse(written[key]);
    if (result.success) return [key, result.data];
    throw new ConfigError(`${pathOf(key)} ${key in written ? '' : 'is missing. It '}must be ${allowed}.`);
  });
  return Object.fromEntries(entries);
}
