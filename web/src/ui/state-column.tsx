import { visible } from '../lib/format.js';
import { Badge, type Tone } from './layout.js';
import type { Column } from './table.js';

const TONES: Readonly<Record<string, Tone>> = {
  running: 'good',
  active: 'good',
  retrying: 'warn',
  restarting: 'warn',
  expired: 'bad',
  lost: 'bad',
  failed: 'bad',
};

export function stateColumn<Row>(
  stateOf: (row: Row) => string,
  reasonOf?: (row: Row) => string | null,
): Column<Row> {
  const show = (row: Row) => {
    const reason = reasonOf?.(row);
    return (
      <>
        <Badge tone={TONES[stateOf(row)] ?? 'plain'}>{stateOf(row)}</Badge>
        {reason && <small class="detail">{visible(reason)}</small>}
      </>
    );
  };
  return { title: 'State', value: stateOf, show };
}
