import type { ComponentChildren } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { count } from '../lib/format.js';
import { shownName } from '../lib/names.js';
import { Button } from './layout.js';
import { Empty } from './states.js';

const PAGE_ROWS = 50;
const FILTER_FROM_ROWS = 10;
const collator = new Intl.Collator('en', { numeric: true });

export interface Column<Row> {
  readonly title: string;
  /** What it is sorted and filtered by. A column without one holds buttons. */
  readonly value?: (row: Row) => string | number;
  readonly show?: (row: Row) => ComponentChildren;
  readonly isNumber?: boolean;
}

/** An undefined value shows as a dash. */
export function numberColumn<Row>(
  title: string,
  numberIn: (row: Row) => number | undefined,
  format: (value: number) => string = count,
): Column<Row> {
  const show = (row: Row) => {
    const value = numberIn(row);
    return value === undefined ? '–' : format(value);
  };
  return { title, value: (row) => numberIn(row) ?? -1, show, isNumber: true };
}

export function linkColumn<Row>(
  title: string,
  value: (row: Row) => string,
  target: (row: Row) => string,
): Column<Row> {
  return { title, value, show: (row) => <a href={target(row)}>{shownName(value(row))}</a> };
}

function compare(one: string | number = 0, other: string | number = 0): number {
  return typeof one === 'string' ? collator.compare(one, String(other)) : one - Number(other);
}

const classOf = <Row,>(column: Column<Row>) => (column.isNumber ? 'number' : column.value ? '' : 'buttons');

/** Where a table's columns do not fit, each row becomes a block of labelled values. */
function Fitted({ children }: { children: ComponentChildren }) {
  const element = useRef<HTMLDivElement>(null);
  useLayoutEffect(() => {
    const box = element.current as HTMLDivElement;
    const measure = () => {
      box.classList.remove('stacked');
      box.classList.toggle('stacked', box.scrollWidth > box.clientWidth);
    };
    measure();
    addEventListener('resize', measure);
    return () => removeEventListener('resize', measure);
  });
  return (
    <div ref={element} class="fitted">
      {children}
    </div>
  );
}

export function Table<Row>(props: {
  label: string;
  rows: readonly Row[];
  columns: readonly (Column<Row> | false)[];
  keyOf: (row: Row) => string | number;
  empty?: ComponentChildren;
}) {
  const [filter, setFilter] = useState('');
  const [order, setOrder] = useState({ title: '', sign: 1 });
  const [wantedPage, setPage] = useState(0);
  if (props.rows.length === 0) return <>{props.empty}</>;

  const columns = props.columns.filter((column) => column !== false);
  const matches = (row: Row) =>
    columns.some(({ value }) => value && String(value(row)).toLowerCase().includes(filter.toLowerCase()));
  const sortedBy = columns.find(({ title }) => title === order.title)?.value;
  const rows = props.rows.filter(matches);
  if (sortedBy) rows.sort((one, other) => order.sign * compare(sortedBy(one), sortedBy(other)));
  const page = Math.max(0, Math.min(wantedPage, Math.ceil(rows.length / PAGE_ROWS) - 1));
  const end = Math.min(rows.length, (page + 1) * PAGE_ROWS);

  const heading = (column: Column<Row>) => {
    const { title } = column;
    const isSorted = title === order.title;
    const direction = order.sign > 0 ? 'ascending' : 'descending';
    return (
      <th key={title} scope="col" class={classOf(column)} aria-sort={isSorted ? direction : undefined}>
        {column.value ? (
          <button type="button" onClick={() => setOrder({ title, sign: isSorted ? -order.sign : 1 })}>
            {title}
          </button>
        ) : (
          <span class="unseen">{title}</span>
        )}
      </th>
    );
  };

  return (
    <>
      {(props.rows.length > FILTER_FROM_ROWS || filter) && (
        <div class="toolbar">
          <input
            type="search"
            placeholder="Filter"
            aria-label={`Filter ${props.label}`}
            value={filter}
            onInput={(event) => setFilter(event.currentTarget.value)}
          />
        </div>
      )}
      <Fitted>
        <table aria-label={props.label}>
          <thead>
            <tr>{columns.map(heading)}</tr>
          </thead>
          <tbody>
            {rows.slice(page * PAGE_ROWS, end).map((row) => (
              <tr key={props.keyOf(row)}>
                {columns.map((column) => (
                  <td key={column.title} class={classOf(column)} data-label={column.value && column.title}>
                    {column.show ? column.show(row) : shownName(String(column.value?.(row)))}
                  </td>
                ))}
              </tr>
            ))}
          </tbody>
        </table>
      </Fitted>
      {rows.length === 0 && <Empty title="Nothing matches the filter" />}
      {rows.length > PAGE_ROWS && (
        <div class="pager">
          <span>{`${count(page * PAGE_ROWS + 1)}–${count(end)} of ${count(rows.length)}`}</span>
          <Button isIdle={page === 0} onClick={() => setPage(page - 1)}>
            Previous
          </Button>
          <Button isIdle={end === rows.length} onClick={() => setPage(page + 1)}>
            Next
          </Button>
        </div>
      )}
    </>
  );
}
