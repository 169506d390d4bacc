/** What the PostgreSQL source and sink share: transactions, the catalog, and values as text. */
import pg from 'pg';
import { encodeText } from '../formats.js';
import { isFields, parseJson, parseNumber } from '../json.js';
import { BadRecord, type PluginContext } from '../plugin.js';
import { connectTo } from './postgres-connection.js';

export const quote = pg.escapeIdentifier;

export type Row = (string | null)[];

export interface Column {
  readonly name: string;
  /** Of a domain, that of its base. */
  readonly typeName: string;
  /** As `pg_type.typcategory`: A for arrays, D for dates and times. */
  readonly category: string;
  readonly isGenerated: boolean;
  readonly isAlwaysIdentity: boolean;
  /** Its place in the primary key, from 1. Zero if it is not in it. */
  readonly keyRank: number;
}

/**
 * So that a value's text is exact, and reads the same in any other session. Nothing is set for longer than a
 * transaction, after which a pooler may give the session to another application.
 */
const BEGIN = `BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = 'ISO, YMD';
  SET LOCAL IntervalStyle = 'iso_8601'; SET LOCAL extra_float_digits = 3; SET LOCAL bytea_output = 'hex'`;

const COLUMNS = `
  SELECT a.attname, coalesce(base.typname, t.typname), t.typcategory, a.attgenerated <> '', a.attidentity = 'a',
    (SELECT array_position(conkey, a.attnum) FROM pg_constraint WHERE conrelid = a.attrelid AND contype = 'p')
  FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid LEFT JOIN pg_type base ON base.oid = t.typbasetype
  WHERE a.attrelid = $1::regclass AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum`;

interface TableOptions {
  readonly url: string;
  readonly schema: string | undefined;
  readonly table: string;
}

export type Table = Awaited<ReturnType<typeof openTable>>;

/** Query it only inside `transaction`. */
export async function openTable({ url, schema, table }: TableOptions, context: PluginContext) {
  const client = await connectTo(url, context);
  const sqlName = schema === undefined ? quote(table) : `${quote(schema)}.${quote(table)}`;
  const query = async (text: string, values: readonly unknown[] = []) =>
    (await client.query<Row>({ text, values: [...values], rowMode: 'array' })).rows;

  async function transaction<T>(work: () => Promise<T>): Promise<T> {
    try {
      // Without the limit, each attempt that timed out behind a lock would leave its session waiting on the server.
      await client.query(`${BEGIN}; SET LOCAL statement_timeout = ${Math.ceil(context.timeoutMs)}`);
      const result = await work();
      await client.query('COMMIT');
      return result;
    } catch (error) {
      await client.query('ROLLBACK').catch(() => {});
      throw error;
    }
  }

  async function readColumns(): Promise<ReadonlyMap<string, Column>> {
    const rows = await query(COLUMNS, [sqlName]).catch((error) => {
      if (error.code !== '42P01') throw error;
      throw new Error(
        `There is no table ${sqlName}. Letter case counts, and a schema goes in the option schema.`,
      );
    });
    const columns = rows.map(([column, typeName, category, generated, identity, keyRank]) => ({
      name: String(column),
      typeName: String(typeName),
      category: String(category),
      isGenerated: generated === 't',
      isAlwaysIdentity: identity === 't',
      keyRank: Number(keyRank),
    }));
    return new Map(columns.map((column) => [column.name, column]));
  }

  return { client, sqlName, query, transaction, readColumns };
}

export function columnNamed(columns: ReadonlyMap<string, Column>, name: string): Column {
  const column = columns.get(name);
  if (column) return column;
  throw new Error(`The table has no column ${quote(name)}. It has ${[...columns.keys()].join(', ')}.`);
}

/** A JSON column's own null is written `{"$json":null}`, which tells it from SQL's. */
const JSON_WRAPPER = '$json';
const isWrapped = (value: unknown): value is { [JSON_WRAPPER]: unknown } =>
  isFields(value) && Object.hasOwn(value, JSON_WRAPPER) && Object.keys(value).length === 1;
const isJson = ({ typeName }: Column) => typeName === 'json' || typeName === 'jsonb';

/** Turns a column's text into a record's field. */
export function readerOf(column: Column): (text: string) => unknown {
  const { typeName } = column;
  if (typeName === 'bool') return (text) => text === 't';
  if (/^(int[248]|float[48]|numeric)$/.test(typeName))
    return (text) => (/\d/.test(text) ? parseNumber(text) : text);
  if (/^timestamp(tz)?$/.test(typeName)) {
    return (text) => (/^\d{4}-.*\d$/.test(text) ? text.replace(' ', 'T').replace('+00', 'Z') : text);
  }
  if (!isJson(column)) return (text) => text;
  return (text) => {
    const value = parseJson(text);
    return value === null || isWrapped(value) ? { [JSON_WRAPPER]: value } : value;
  };
}

/** Turns a record's field into a parameter for `column`. */
export function parameterOf(value: unknown, column: Column): unknown {
  if (value === null || value instanceof Uint8Array) return value;
  if (isJson(column)) return encodeText(isWrapped(value) ? value[JSON_WRAPPER] : value, 'json');
  if (Array.isArray(value) && column.category === 'A') {
    // An array type has its element's name after an underscore.
    const element = { ...column, typeName: column.typeName.replace(/^_/, '') };
    return value.map((item) => parameterOf(item ?? null, element));
  }
  if (value instanceof Date) return value.toISOString();
  if (typeof value !== 'string') return encodeText(value, 'json');
  if (!value.isWellFormed()) throw new BadRecord(`The field ${column.name} has half of a surrogate pair.`);
  return value;
}
