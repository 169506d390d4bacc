import pg from 'pg';
import { asFields } from '../fields.js';
import { encodeText, encodeValue } from '../formats.js';
import { type Key, keyOf, partsOf } from '../keys.js';
import { BadRecord, type PluginContext, type Sink, type SinkRecord } from '../plugin.js';
import type { OptionsOf } from './catalog.js';
import { type Column, columnNamed, openTable, parameterOf, quote } from './postgres.js';

const MAX_PARAMETERS = 65_535;
/** In one statement. A list of rows is planned as nested ORs, and a long one overflows the server's stack. */
const MAX_DELETED_KEYS = 500;
/**
 * The SQLSTATEs that a row's own values cause: one key twice in a statement, bad data, a broken constraint
 * or view check, a value too large or too deep, and a trigger's plain RAISE EXCEPTION. A sequence that has
 * run out, 2200H, is filed under bad data but fails every row.
 */
const BAD_ROW = /^(21000|22(?!00H)|23|44|5400[01]|P0001)/;

/** Types such as tsvector and jsonpath call bad data a syntax error, which only its context tells from a trigger's. */
const isBadRow = ({ code = '', where = '' }: pg.DatabaseError) =>
  BAD_ROW.test(code) || (code === '42601' && /^unnamed portal parameter/m.test(where));

type Cell = readonly [column: Column, parameter: unknown];

/** The values of one record. */
type Cells = ReadonlyMap<Column, unknown>;

/** Rows for one statement. */
interface Insert {
  readonly rows: Cells[];
  parameterCount: number;
}

/**
 * Most parameters have no cast, since one would cut a long value to fit where an assignment refuses it. A time
 * without one would lose its zone; this way it is converted to the session's UTC.
 */
function castFor({ typeName }: Column): string {
  if (typeName === 'timestamp') return '::timestamptz';
  return typeName === '_timestamp' ? '::timestamptz[]' : '';
}

export async function sink(options: OptionsOf<'postgresSink'>, context: PluginContext): Promise<Sink> {
  const table = await openTable(options, context);
  const keyNames = options.key_columns ?? [];
  let columns = await table.transaction(table.readColumns);
  for (const name of keyNames) columnNamed(columns, name);
  const payloadColumn = options.payload_column && columnNamed(columns, options.payload_column);

  function payloadCell(value: unknown, column: Column): Cell {
    if (column.typeName === 'bytea') return [column, Buffer.from(encodeValue(value, context.format))];
    return [column, encodeText(value, context.format)];
  }

  function cellsOf(value: unknown): Cells {
    if (payloadColumn) return new Map([payloadCell(value, payloadColumn)]);
    const cells = new Map<Column, unknown>();
    for (const [name, field] of Object.entries(asFields(value))) {
      const column = columns.get(name);
      if (field === undefined || column?.isGenerated) continue;
      if (column) cells.set(column, parameterOf(field, column));
      else if (options.unknown_fields === 'reject')
        throw new BadRecord(`The table has no column ${quote(name)}.`);
    }
    if (cells.size === 0) throw new BadRecord('None of its fields is a column of the table.');
    return cells;
  }

  /** Cuts `rows` wherever a key comes again, since a row's versions must be written in order. */
  function runsOfDistinctKeys(rows: readonly Cells[]): Cells[][] {
    const keyColumns = keyNames.map((name) => columnNamed(columns, name));
    const runs: Cells[][] = [];
    const keys = new Set<string>();
    for (const cells of rows) {
      const values = keyColumns.filter((column) => cells.has(column)).map((column) => cells.get(column));
      const key = JSON.stringify(values);
      if (runs.length === 0 || keys.has(key)) {
        runs.push([]);
        keys.clear();
      }
      if (values.length > 0) keys.add(key);
      runs.at(-1)?.push(cells);
    }
    return runs;
  }

  /** An update must leave alone the columns that a record lacks, so with a key each set of columns goes by itself. */
  function insertsFor(rows: readonly Cells[]): Insert[] {
    const inserts: Insert[] = [];
    const filling = new Map<string, Insert>();
    for (const cells of rows) {
      const shape =
        keyNames.length > 0 ? JSON.stringify([...cells.keys()].map(({ name }) => name).sort()) : '';
      let insert = filling.get(shape);
      if (insert === undefined || insert.parameterCount + cells.size > MAX_PARAMETERS) {
        insert = { rows: [], parameterCount: 0 };
        filling.set(shape, insert);
        inserts.push(insert);
      }
      insert.rows.push(cells);
      insert.parameterCount += cells.size;
    }
    return inserts;
  }

  function conflictClause(set: readonly Column[]): string {
    if (keyNames.length === 0) return '';
    const updates = set
      .filter(({ name, isAlwaysIdentity }) => !keyNames.includes(name) && !isAlwaysIdentity)
      .map(({ name }) => `${quote(name)} = EXCLUDED.${quote(name)}`);
    const action = updates.length > 0 ? `UPDATE SET ${updates.join()}` : 'NOTHING';
    return `ON CONFLICT (${keyNames.map((name) => quote(name)).join()}) DO ${action}`;
  }

  function execute({ rows }: Insert, returning: string) {
    const set = [...new Set(rows.flatMap((cells) => [...cells.keys()]))];
    const parameters: unknown[] = [];
    const tuples = rows.map((cells) => {
      const values = set.map((column) =>
        cells.has(column) ? `$${parameters.push(cells.get(column))}${castFor(column)}` : 'DEFAULT',
      );
      return `(${values.join()})`;
    });
    const names = set.map(({ name }) => quote(name)).join();
    const sql = `INSERT INTO ${table.sqlName} (${names}) OVERRIDING SYSTEM VALUE VALUES ${tuples.join()}`;
    return table.query(`${sql} ${conflictClause(set)} ${returning}`, parameters);
  }

  async function writeRun(rows: readonly Cells[]): Promise<void> {
    const inserts = insertsFor(rows);
    const isReordered = keyNames.length > 0 && inserts.length > 1;
    const returning = isReordered ? `RETURNING ${keyNames.map((name) => quote(name)).join()}` : '';
    const keys: string[] = [];
    for (const insert of inserts) {
      for (const key of await execute(insert, returning)) keys.push(JSON.stringify(key));
    }
    // Only the server knows that 1.0 is 1. As when one statement has a key twice, the halves then go in order.
    if (new Set(keys).size < keys.length) throw new BadRecord('Two records spell one key differently.');
  }

  async function deleteRows(keys: readonly Key[]): Promise<void> {
    const keyColumns = keyNames.map((name) => columnNamed(columns, name));
    const names = keyNames.map((name) => quote(name)).join();
    for (let at = 0; at < keys.length; at += MAX_DELETED_KEYS) {
      const parameters: unknown[] = [];
      const tuples = keys.slice(at, at + MAX_DELETED_KEYS).map((key) => {
        const parts = partsOf(key, keyNames);
        const values = keyColumns.map(
          (column, index) => `$${parameters.push(parameterOf(parts[index], column))}${castFor(column)}`,
        );
        return `(${values.join()})`;
      });
      await table.query(`DELETE FROM ${table.sqlName} WHERE (${names}) IN (${tuples.join()})`, parameters);
    }
  }

  const deletesRows = options.tombstones === 'delete';

  async function writeInOrder(records: readonly SinkRecord[]): Promise<void> {
    const isDeletion = (record?: SinkRecord) => deletesRows && Boolean(record?.deleted);
    for (let at = 0, end = 1; at < records.length; at = end++) {
      while (end < records.length && isDeletion(records[end]) === isDeletion(records[at])) end += 1;
      const alike = records.slice(at, end);
      if (isDeletion(records[at])) await deleteRows(alike.map((record) => keyOf(record) as Key));
      else
        for (const run of runsOfDistinctKeys(alike.map(({ value }) => cellsOf(value)))) await writeRun(run);
    }
  }

  return {
    takesTombstones: deletesRows,
    async write(records) {
      try {
        await table.transaction(async () => {
          // Each time, so that a column which was just added is not taken for unknown.
          columns = await table.readColumns();
          await writeInOrder(records);
        });
      } catch (error) {
        throw error instanceof pg.DatabaseError && isBadRow(error) ? new BadRecord(error.message) : error;
      }
    },
  };
}
