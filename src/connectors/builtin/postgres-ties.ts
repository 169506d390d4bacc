/**
 * Tells the rows that were there at some moment from those written since, by the transaction that wrote each.
 * That takes a few numbers however many rows there are, so it fits in a position.
 */
import type { Table } from './postgres.js';

/** Rows of writers beyond these count as unseen, which only repeats them. */
const MAX_WRITERS = 1000;

export interface SeenRows {
  /** A table that was made anew, as from a dump, has other writers. */
  readonly tableId: number;
  /** The oldest transaction that was open. Every earlier one had ended. */
  readonly oldestOpen: number;
  /** The later ones that had committed some of these rows. */
  readonly writers: readonly number[];
}

const WRITER = 't.xmin::text::bigint';
const OLDEST_OPEN = '(SELECT txid_snapshot_xmin(txid_current_snapshot()))';
const NEXT_TRANSACTION = '(SELECT txid_snapshot_xmax(txid_current_snapshot()))';

/** A row has only the low 32 bits of its writer's id. Those of a foreign partition are zero. */
const isWrittenSince = (id: string | number) =>
  `(${WRITER} = 0 OR ((${WRITER} - ${id}) & 4294967295) < ${NEXT_TRANSACTION} - ${id})`;

/** Undefined if the rows do not show their writers, as those of a view. */
export async function idOfTable(table: Table): Promise<number | undefined> {
  const sql = `SELECT oid FROM pg_class WHERE oid = $1::regclass AND relkind IN ('r', 'p')
    AND has_table_privilege(oid, 'SELECT')`;
  const [row] = await table.query(sql, [table.sqlName]);
  return row && Number(row[0]);
}

/** Two aggregates over the rows `t`, for `seenRowsOf`. */
export const SEEN_COLUMNS = `${OLDEST_OPEN},
  to_json((array_agg(DISTINCT ${WRITER}) FILTER (WHERE ${WRITER} > 0 AND ${isWrittenSince(OLDEST_OPEN)}))[:${MAX_WRITERS}])`;

export const seenRowsOf = (tableId: number, [oldestOpen, writers]: readonly (string | null)[]): SeenRows => ({
  tableId,
  oldestOpen: Number(oldestOpen),
  writers: JSON.parse(writers ?? '[]'),
});

/** A condition on a row `t`. No row meets it on a server whose transactions have gone back. */
export function wasSeen(seen: SeenRows): string {
  const oldestOpen = Number(seen.oldestOpen);
  const writers = `'{${seen.writers.map(Number).join()}}'::bigint[]`;
  return `${NEXT_TRANSACTION} >= ${oldestOpen} AND (NOT ${isWrittenSince(oldestOpen)} OR ${WRITER} = ANY (${writers}))`;
}
