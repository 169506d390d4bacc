/**
 * Reads a table in the order of its tracking column and key, in rounds.
 *
 * A transaction may commit a low value after another has committed a high one. So a round first notes the last
 * row, its horizon, then waits for the transactions that are open, and only then reads up to the horizon.
 * A later row may also tie with the horizon and sort before it. So a round keeps a digest of the rows that tie
 * with its horizon, and if that has changed, the next reads those of them that were written since.
 */
import pg from 'pg';
import { messageOf } from '../../base/errors.js';
import { MiB } from '../../config/quantities.js';
import type { ConnectorRecord, RejectedInput, Source, SourceBatch, SourceContext } from '../plugin.js';
import type { OptionsOf } from './catalog.js';
import { type Column, columnNamed, openTable, quote, type Row, readerOf, type Table } from './postgres.js';
import { idOfTable, SEEN_COLUMNS, type SeenRows, seenRowsOf, wasSeen } from './postgres-ties.js';

const MAX_BATCH_BYTES = 16 * MiB;
const MAX_COUNTED_LAG = 1_000_000;
const LONG_WAIT_MS = 30_000;

/** The values of the ordering columns, as text. */
type Place = readonly string[];

interface Position {
  /** The table and its ordering columns. */
  readonly order: string;
  /** The last row read. With none, reading starts at `from`, a tracking value, or else at the beginning. */
  readonly after?: Place | undefined;
  readonly from?: string | undefined;
  readonly horizon: Place;
  readonly digest: string;
  /** The rows in `digest`. */
  readonly seen?: SeenRows | undefined;
  /** While ties are read again: the last round's horizon, and the rows that it has delivered. */
  readonly delivered?: { readonly horizon: Place; readonly seen: SeenRows } | undefined;
}

/** Those that write this table or draw from a sequence, or with `$2` all. A prepared one has no process. */
const OPEN_TRANSACTIONS = `
  SELECT DISTINCT l.virtualtransaction, l.pid FROM pg_locks l
  LEFT JOIN pg_stat_activity a ON a.pid = l.pid LEFT JOIN pg_class c ON c.oid = l.relation
  WHERE l.pid IS DISTINCT FROM pg_backend_pid() AND (
    $2 AND l.locktype = 'virtualxid' AND a.datname = current_database() AND a.usesysid IS NOT NULL
    OR l.mode = 'RowExclusiveLock' AND l.database = (SELECT oid FROM pg_database WHERE datname = current_database())
      AND (c.oid = $1::regclass OR c.relkind = 'S' OR c.relkind IN ('r', 'p') AND
        (SELECT relkind <> 'r' OR relhassubclass OR relispartition FROM pg_class WHERE oid = $1::regclass)))`;

const isSame = (a: Place | undefined, b: Place) => b.every((value, index) => value === a?.[index]);

/** A WHERE clause's parts, with their parameters. */
class Conditions {
  readonly values: string[] = [];
  readonly #order: readonly string[];
  readonly #parts: string[];

  constructor(order: readonly string[]) {
    this.#order = order;
    this.#parts = order.map((column) => `${column} IS NOT NULL`);
  }

  /** Compares as many of the ordering columns as `place` has values. */
  and(operator: '=' | '>' | '>=' | '<=', place: Place | undefined): this {
    if (place !== undefined) this.#parts.push(this.#compare(operator, place));
    return this;
  }

  except(delivered: Position['delivered']): this {
    if (delivered)
      this.#parts.push(`NOT (${this.#compare('<=', delivered.horizon)} AND ${wasSeen(delivered.seen)})`);
    return this;
  }

  #compare(operator: string, place: Place): string {
    const parameters = place.map((value) => `$${this.values.push(value)}`);
    return `(${this.#order.slice(0, place.length).join()}) ${operator} (${parameters.join()})`;
  }

  toString(): string {
    return this.#parts.join(' AND ');
  }
}

class TableReader implements Source<Position> {
  readonly lagUnit = 'rows';
  readonly #table: Table;
  readonly #tableId: number | undefined;
  readonly #options: OptionsOf<'postgresSource'>;
  readonly #context: SourceContext<Position>;
  readonly #order: readonly string[];
  readonly #orderName: string;
  readonly #waitsForAll: boolean;
  #position: Position | undefined;
  #wait: { readonly horizon: Place; readonly transactions: Set<unknown>; warnAtMs: number } | undefined;
  #pageCount: number;
  #hasWarnedOfFall = false;

  constructor(
    table: Table,
    tableId: number | undefined,
    order: Column[],
    options: OptionsOf<'postgresSource'>,
    context: SourceContext<Position>,
  ) {
    this.#table = table;
    this.#tableId = tableId;
    this.#options = options;
    this.#context = context;
    this.#order = order.map(({ name }) => `t.${quote(name)}`);
    this.#orderName = `${table.sqlName} by ${order.map(({ name }) => name).join(', ')}`;
    // now() is when a transaction began, which may be long before it writes.
    this.#waitsForAll = options.wait_for === 'auto' ? order[0]?.category === 'D' : options.wait_for === 'all';
    this.#position = context.position;
    this.#pageCount = context.batchCount;
    if (context.position && context.position.order !== this.#orderName) {
      throw new Error(
        `The stored position is for ${context.position.order}, not ${this.#orderName}. ` +
          `To start again, purge the topic ${context.name}.position.`,
      );
    }
  }

  read(): Promise<SourceBatch<Position>> {
    return this.#table.transaction(() => this.#read());
  }

  async #read(): Promise<SourceBatch<Position>> {
    const current = this.#position;
    const position = current && !isSame(current.after, current.horizon) ? current : await this.#beginRound();
    if (position === undefined) return { records: [] };
    const columns = await this.#table.readColumns();
    const wanted = this.#options.columns?.map((name) => columnNamed(columns, name)) ?? [...columns.values()];
    const { rows, isLast } = await this.#readPage(wanted, this.#unread(position).and('<=', position.horizon));
    const after = isLast ? position.horizon : (rows.at(-1)?.slice(wanted.length) as Place);
    this.#position = {
      ...position,
      from: undefined,
      after,
      delivered: isLast ? undefined : position.delivered,
    };
    return { ...recordsOf(rows, wanted), position: this.#position, hasMore: !isLast };
  }

  async lag(): Promise<number> {
    const where = this.#unread(this.#position);
    const unread = `SELECT 1 FROM ${this.#table.sqlName} t WHERE ${where} LIMIT ${MAX_COUNTED_LAG}`;
    const count = () => this.#table.query(`SELECT count(*) FROM (${unread}) unread`, where.values);
    return Number((await this.#table.transaction(count))[0]);
  }

  #unread(position: Position | undefined): Conditions {
    const from = position?.from === undefined ? undefined : [position.from];
    const delivered = position?.delivered?.seen.tableId === this.#tableId ? position?.delivered : undefined;
    return new Conditions(this.#order).and('>', position?.after).and('>=', from).except(delivered);
  }

  /** Undefined while there is nothing to read, or a transaction to wait for. */
  async #beginRound(): Promise<Position | undefined> {
    const previous = this.#position;
    const next = this.#wait?.horizon ?? (await this.#lastUnread());
    if (next && (await this.#mustWait(next))) return undefined;
    const horizon = next ?? previous?.horizon;
    if (horizon === undefined) return undefined;
    if (next) this.#hasWarnedOfFall = false;
    else await this.#warnOfFall(horizon);
    // The new digest first, so that no row can be in it that neither the old one nor the reading sees.
    const ties = await this.#tiesWith(horizon);
    const position = { order: this.#orderName, horizon, ...ties };
    if (previous && previous.digest !== (next ? await this.#tiesWith(previous.horizon) : ties).digest) {
      const delivered = previous.seen && { horizon: previous.horizon, seen: previous.seen };
      return { ...position, from: previous.horizon[0], delivered };
    }
    // A position may have been stored without `seen`.
    return next || (ties.seen && !previous?.seen) ? { ...position, after: previous?.after } : undefined;
  }

  async #lastUnread(): Promise<Place | undefined> {
    const where = this.#unread(this.#position);
    const descending = this.#order.map((column) => `${column} DESC`).join();
    const sql = `SELECT ${this.#order.join()} FROM ${this.#table.sqlName} t WHERE ${where} ORDER BY ${descending} LIMIT 1`;
    return (await this.#table.query(sql, where.values))[0] as Place | undefined;
  }

  /** As after TRUNCATE with RESTART IDENTITY. It cannot be told from a deletion of the newest rows. */
  async #warnOfFall([reached]: Place): Promise<void> {
    if (this.#hasWarnedOfFall) return;
    const highest = `SELECT ${this.#order[0]} < $1 FROM ${this.#table.sqlName} t WHERE ${this.#order[0]} IS NOT NULL ORDER BY ${this.#order[0]} DESC LIMIT 1`;
    this.#hasWarnedOfFall = (await this.#table.query(highest, [reached]))[0]?.[0] === 't';
    if (!this.#hasWarnedOfFall) return;
    this.#context.log(
      'warn',
      `Every row's ${this.#options.tracking_column} is now below ${reached}, where reading has reached, and no row below that is read. ` +
        `If the table has begun anew, stop the source and purge the topic ${this.#context.name}.position.`,
    );
  }

  async #mustWait(horizon: Place): Promise<boolean> {
    const open = await this.#table.query(OPEN_TRANSACTIONS, [this.#table.sqlName, this.#waitsForAll]);
    const wait = this.#wait ?? {
      horizon,
      transactions: new Set(open.map(([id]) => id)),
      warnAtMs: performance.now() + LONG_WAIT_MS,
    };
    const awaited = open.filter(([id, pid]) => wait.transactions.has(id) || pid === null);
    this.#wait = awaited.length > 0 ? wait : undefined;
    if (this.#wait && performance.now() > wait.warnAtMs) {
      wait.warnAtMs = Infinity;
      const who = awaited
        .map(([, pid]) => (pid === null ? 'a prepared one' : `that of process ${pid}`))
        .join(', ');
      this.#context.log('warn', `New rows wait until older transactions end: ${who}.`);
    }
    return this.#wait !== undefined;
  }

  async #tiesWith(horizon: Place): Promise<Pick<Position, 'digest' | 'seen'>> {
    if (this.#order.length === 1) return { digest: '' };
    const where = new Conditions(this.#order).and('=', horizon.slice(0, 1)).and('<=', horizon);
    const hashed = this.#options.columns?.map((name) => `t.${quote(name)}`) ?? ['t.*'];
    const sum = `sum(hashtextextended(ROW(${[...this.#order, ...hashed].join()})::text, 0))`;
    const tableId = this.#tableId;
    const sql = `SELECT ${tableId ? `${sum}, ${SEEN_COLUMNS}` : sum} FROM ${this.#table.sqlName} t WHERE ${where}`;
    const [digest, ...seen] = (await this.#table.query(sql, where.values))[0] ?? [];
    return { digest: digest ?? '', seen: tableId ? seenRowsOf(tableId, seen) : undefined };
  }

  /** Rows past the bound in bytes are dropped as they come, and the next page asks for fewer. */
  async #readPage(wanted: readonly Column[], where: Conditions): Promise<{ rows: Row[]; isLast: boolean }> {
    const askedCount = this.#pageCount;
    const selected = [...wanted.map(({ name }) => `t.${quote(name)}`), ...this.#order].join();
    const text = `SELECT ${selected} FROM ${this.#table.sqlName} t WHERE ${where} ORDER BY ${this.#order.join()} LIMIT ${askedCount}`;
    const rows: Row[] = [];
    let byteCount = 0;
    await new Promise((resolve, reject) => {
      const query = new pg.Query<Row>({
        text,
        values: where.values,
        rowMode: 'array',
      } as pg.QueryArrayConfig);
      query.on('end', resolve).on('error', reject);
      query.on('row', (row) => {
        if (byteCount > MAX_BATCH_BYTES) return;
        rows.push(row);
        for (const cell of row) byteCount += cell?.length ?? 0;
      });
      this.#table.client.query(query);
    });
    const isCut = byteCount > MAX_BATCH_BYTES;
    this.#pageCount = isCut ? rows.length : Math.min(2 * askedCount, this.#context.batchCount);
    return { rows, isLast: !isCut && rows.length < askedCount };
  }
}

function recordsOf(rows: readonly Row[], columns: readonly Column[]) {
  const records: ConnectorRecord[] = [];
  const rejected: RejectedInput[] = [];
  const readers = columns.map((column) => ({ name: column.name, read: readerOf(column) }));
  for (const row of rows) {
    try {
      const fields = readers.map(({ name, read }, index) => {
        const text = row[index] ?? null;
        return [name, text === null ? null : read(text)];
      });
      records.push({ value: Object.fromEntries(fields) });
    } catch (error) {
      const texts = Object.fromEntries(readers.map(({ name }, index) => [name, row[index]]));
      rejected.push({ payload: JSON.stringify(texts), reason: messageOf(error) });
    }
  }
  return { records, rejected };
}

async function openReader(
  table: Table,
  options: OptionsOf<'postgresSource'>,
  context: SourceContext<Position>,
) {
  const columns = await table.readColumns();
  const tracking = columnNamed(columns, options.tracking_column);
  const keys =
    options.key_columns?.map((name) => columnNamed(columns, name)) ??
    [...columns.values()].filter(({ keyRank }) => keyRank > 0).sort((a, b) => a.keyRank - b.keyRank);
  if (keys.length === 0) {
    throw new Error(
      `${table.sqlName} has no primary key. Name the columns that tell its rows apart in key_columns.`,
    );
  }
  const order = [...new Set([tracking, ...keys])];
  const isNull = order.map(({ name }) => `${quote(name)} IS NULL`).join(' OR ');
  const checks = `SELECT pg_is_in_recovery(), EXISTS (SELECT FROM ${table.sqlName} WHERE ${isNull})`;
  const [isStandby, hasNulls] = (await table.query(checks))[0] ?? [];
  if (isStandby === 't') {
    context.log(
      'warn',
      "A standby does not show the primary's open transactions, so late commits can be missed.",
    );
  }
  if (hasNulls === 't') context.log('warn', `Rows where ${isNull} are not read.`);
  return new TableReader(table, await idOfTable(table), order, options, context);
}

export async function source(options: OptionsOf<'postgresSource'>, context: SourceContext<Position>) {
  const table = await openTable(options, context);
  return table.transaction(() => openReader(table, options, context));
}
