import { once } from 'node:events';
import stringWidth from 'string-width';
import { printable, printableLines } from '../base/printable.js';
import { formatDuration, formatSize } from '../config/quantities.js';

/** The fields that are shown, in tables and in JSON alike: each one's heading and how it reads. */
export type Columns<Row> = {
  readonly [Key in keyof Row]?: string | readonly [heading: string, format: (value: Row[Key]) => string];
};

export interface OutputOptions {
  readonly json?: boolean | undefined;
  readonly quiet?: boolean | undefined;
  readonly listMode?: string | undefined;
}

export const asSize = (bytes: number) => (bytes === Infinity ? 'unlimited' : formatSize(bytes));
export const asDuration = (micros: number) => (micros === Infinity ? 'never' : formatDuration(micros / 1000));
export const asOptionValue = (value: unknown) => (value === Infinity ? 'unlimited' : String(value ?? ''));
export const asTime = (micros: number) => {
  const date = new Date(micros / 1000);
  return Number.isNaN(date.getTime()) ? 'never' : date.toISOString();
};

function columnList<Row>(columns: Columns<Row>) {
  type Column = string | [string, (value: unknown) => string];
  return Object.entries(columns as Record<string, Column>).map(([key, column]) => {
    const [heading, format] =
      typeof column === 'string' ? [column, (value: unknown) => String(value ?? '')] : column;
    return { key: key as keyof Row, heading, format };
  });
}

/** The shown fields of a row, for JSON. */
export function pick<Row>(row: Row, columns: Columns<Row>): Record<string, unknown> {
  return Object.fromEntries(Object.keys(columns).map((key) => [key, row[key as keyof Row] ?? null]));
}

/** Lines up cells, made safe for a terminal, in columns. */
export function alignColumns(rows: readonly (readonly string[])[]): string {
  const width = (cell: string) => (/^[ -~]*$/.test(cell) ? cell.length : stringWidth(cell));
  const safeRows = rows.map((row) => row.map(printable));
  const widths: number[] = [];
  for (const row of safeRows) {
    for (const [column, cell] of row.slice(0, -1).entries())
      widths[column] = Math.max(widths[column] ?? 0, width(cell));
  }
  const pad = (cell: string, column: number, row: string[]) =>
    column === row.length - 1 ? cell : cell + ' '.repeat((widths[column] ?? 0) - width(cell) + 2);
  return safeRows.map((row) => `${row.map(pad).join('')}\n`).join('');
}

/** Everything that a command prints goes through here, so no control character reaches a terminal. */
export class Output {
  readonly #options: OutputOptions;

  constructor(options: OutputOptions) {
    this.#options = options;
  }

  get isJson(): boolean {
    return this.#options.json === true;
  }

  json(value: unknown): void {
    process.stdout.write(`${printableLines(JSON.stringify(value, null, 2))}\n`);
  }

  line(text: string): void {
    process.stdout.write(`${printable(text)}\n`);
  }

  /** For output without end: waits for a slow reader. The caller has made `data` safe. */
  async stream(data: string | Uint8Array): Promise<void> {
    if (!process.stdout.write(data)) await once(process.stdout, 'drain');
  }

  /** Confirms a change. */
  done(text: string, result: unknown = {}): void {
    if (this.isJson) this.json(result);
    else if (!this.#options.quiet) this.line(text);
  }

  list<Row>(rows: readonly Row[], columns: Columns<Row>): void {
    if (this.isJson) {
      this.json(rows.map((row) => pick(row, columns)));
      return;
    }
    const shown = columnList(columns);
    const cells = rows.map((row) => shown.map(({ key, format }) => format(row[key])));
    process.stdout.write(
      this.#options.listMode === 'list'
        ? cells.map((row) => `${row.map(printable).join('\t')}\n`).join('')
        : alignColumns([shown.map(({ heading }) => heading), ...cells]),
    );
  }

  /** One thing, a field a line, and then a table of its parts if it has any. */
  details<Row, Part>(
    row: Row,
    columns: Columns<Row>,
    parts?: [key: string, readonly Part[], Columns<Part>],
  ): void {
    if (this.isJson) {
      this.json({
        ...pick(row, columns),
        ...(parts && { [parts[0]]: parts[1].map((part) => pick(part, parts[2])) }),
      });
      return;
    }
    process.stdout.write(
      alignColumns(columnList(columns).map(({ key, heading, format }) => [heading, format(row[key])])),
    );
    if (parts === undefined || parts[1].length === 0) return;
    this.line('');
    this.list(parts[1], parts[2]);
  }
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}
