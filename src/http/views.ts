/** A view writes a value as JSON, with wide numbers exact, and describes what it writes. */

export type JsonSchema = Readonly<Record<string, unknown>>;

export interface View<T> {
  readonly schema: JsonSchema;
  readonly write: (value: T) => string;
}

/** A view of the whole, or the name of one of its properties and a view of that. */
export type Field<T> = View<T> | { [Key in keyof T]-?: readonly [Key, View<T[Key]>] }[keyof T];

const MAX_U64 = '18446744073709551615';

export const integer: View<number> = {
  schema: { type: 'integer', minimum: 0 },
  write: (value) => (value >= 2 ** 64 ? MAX_U64 : String(Math.round(value))),
};
export const wideInteger: View<bigint> = { schema: integer.schema, write: String };
export const decimal: View<number> = {
  schema: { type: 'number' },
  write: (value) => String(Number.isFinite(value) ? value : 0),
};
export const boolean: View<boolean> = { schema: { type: 'boolean' }, write: String };
export const string: View<string> = { schema: { type: 'string' }, write: (value) => JSON.stringify(value) };
export const byteSize: View<number> = {
  schema: { type: 'string', pattern: '^\\d+ B$' },
  write: (bytes) => `"${integer.write(bytes)} B"`,
};

export function via<From, To>(convert: (value: From) => To, view: View<To>): View<From> {
  return { schema: view.schema, write: (value) => view.write(convert(value)) };
}

export function orNull<T>(view: View<T>): View<T | undefined> {
  return {
    schema: { anyOf: [view.schema, { type: 'null' }] },
    write: (value) => (value === undefined ? 'null' : view.write(value)),
  };
}

export function list<T>(item: View<T>): View<readonly T[]> {
  return {
    schema: { type: 'array', items: item.schema },
    write: (items) => `[${items.map((each) => item.write(each)).join(',')}]`,
  };
}

export function keyed<T>(keyOf: (item: T) => string | number, item: View<T>): View<readonly T[]> {
  const entry = (each: T) => `${JSON.stringify(String(keyOf(each)))}:${item.write(each)}`;
  return {
    schema: { type: 'object', additionalProperties: item.schema },
    write: (items) => `{${items.map(entry).join(',')}}`,
  };
}

export function record<T>(fields: Readonly<Record<string, Field<T>>>): View<T> {
  const views = Object.entries(fields).map(([name, field]): [string, View<T>] => {
    if ('write' in field) return [name, field];
    const [key, view] = field as readonly [keyof T, View<T[keyof T]>];
    return [name, via((value: T) => value[key], view)];
  });
  return {
    schema: {
      type: 'object',
      properties: Object.fromEntries(views.map(([name, view]) => [name, view.schema])),
      required: Object.keys(fields),
      additionalProperties: false,
    },
    write: (value) => `{${views.map(([name, view]) => `"${name}":${view.write(value)}`).join(',')}}`,
  };
}
