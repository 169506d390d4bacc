import pg from 'pg';
import { asFields } from '../fields.js';
import { encodeText, encodeValue } from '../formats.js';
import { BadRecord, type PluginContext, type Sink } from '../plugin.js';
import type { OptionsOf } from './catalog.js';
import { type Column, columnNamed, openTable, parameterOf, quote } from './postgres.js';

const MAX_PARAMETERS = 65_535;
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

/** Rows that set the same columns. */
interface Statement {
  readonly columns: readonly Column[];
  readonly parameters: unknown[];
  readonly keys: Set<string>;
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
  let columns = await table.readColumns();
  for (const name of keyNames) columnNamed(columns, name);
  const payloadColumn = options.payload_column && columnNamed(columns, options.payload_column);

  function payloadCell(value: unknown, column: Column): Cell {
    if (column.typeName === 'bytea') return [column, Buffer.from(encodeValue(value, context.format))];
    return [column, encodeText(value, context.format)];
  }

  function cellsOf(value: unknown): Cell[] {
    if (payloadColumn) return [payloadCell(value, payloadColumn)];
    const cells: Cell[] = [];
    for (const [name, field] of Object.entries(asFields(value))) {
      const column = columns.get(name);
      if (field === undefined || column?.isGenerated) continue;
      if (column) cells.push([column, parameterOf(field, column)]);
      else if (options.unknown_fields === 'reject')
        throw new BadRecord(`The table has no column ${quote(name)}.`);
    }
    if (cells.length === 0) throw new BadRecord('None of its fields is a column of the table.');
    return cells;
  }

  function statementsFor(rows: readonly Cell[][]): Statement[] {
    const statements: Statement[] = [];
    for (const cells of rows) {
      const key = JSON.stringify(
        cells.filter(([{ name }]) => keyNames.includes(name)).map(([, value]) => value),
      );
      let last = statements.at(-1);
      const fits =
        last?.columns.length === cells.length &&
        last.columns.every((column, index) => column === cells[index]?.[0]) &&
        last.parameters.length + cells.length <= MAX_PARAMETERS &&
        !last.keys.has(key);
      if (!last || !fits) {
        last = { columns: cells.map(([column]) => column), parameters: [], keys: new Set() };
        statements.push(last);
      }
      if (key !== '[]') last.keys.add(key);
      for (const [, parameter] of cells) last.parameters.push(parameter);
    }
    return statements;
  }

  function conflictClause(set: readonly Column[]): string {
    if (keyNames.length === 0) return '';
    const updates = set
      .filter(({ name, isAlwaysIdentity }) => !keyNames.includes(name) && !isAlwaysIdentity)
      .map(({ name }) => `${quote(name)} = EXCLUDED.${quote(name)}`);
    const action = updates.length > 0 ? `UPDATE SET ${updates.join()}` : 'NOTHING';
    return `ON CONFLICT (${keyNames.map((name) => quote(name)).join()}) DO ${action}`;
  }

  function insert({ columns: set, parameters }: Statement) {
    const tuples = Array.from(
      { length: parameters.length / set.length },
      (_, row) =>
        `(${set.map((column, index) => `$${row * set.length + index + 1}${castFor(column)}`).join()})`,
    );
    const names = set.map(({ name }) => quote(name)).join();
    const sql = `INSERT INTO ${table.sqlName} (${names}) OVERRIDING SYSTEM VALUE VALUES ${tuples.join()}`;
    return table.query(`${sql} ${conflictClause(set)}`, parameters);
  }

  return {
    async write(records) {
      await table.query('BEGIN');
      try {
        // Each time, so that a column which was just added is not taken for unknown.
        columns = await table.readColumns();
        for (const statement of statementsFor(records.map(({ value }) => cellsOf(value))))
          await insert(statement);
        await table.query('COMMIT');
      } catch (error) {
        await table.query('ROLLBACK').catch(() => {});
        throw error instanceof pg.DatabaseError && isBadRow(error) ? new BadRecord(error.message) : error;
      }
    },
  };
}
