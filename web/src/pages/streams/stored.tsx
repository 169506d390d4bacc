/** What streams, topics and partitions have in common. */
import { call } from '../../api/session.js';
import type { Stored } from '../../api/types.js';
import { bytesIn, plural, size, time } from '../../lib/format.js';
import { go } from '../../lib/router.js';
import { Destroy } from '../../ui/dialog.js';
import { type Column, numberColumn } from '../../ui/table.js';

export const storedColumns: Column<Stored>[] = [
  numberColumn('Messages', (row) => row.messages_count),
  numberColumn('Size', (row) => bytesIn(row.size), size),
  numberColumn(
    'Created',
    (row) => row.created_at,
    (micros) => time(micros, 16),
  ),
];

export const summaryOf = (stored: Stored, parts: string) =>
  [`ID ${stored.id}`, parts, plural(stored.messages_count, 'message'), size(bytesIn(stored.size))].join(
    ' · ',
  );

export function PurgeAndDelete(props: { kind: string; name: string; path: string; parentHref: string }) {
  const { kind, name, path } = props;
  const remove = async () => {
    await call(`DELETE ${path}`);
    go(props.parentHref);
  };
  return (
    <>
      <Destroy verb="Purge" kind={kind} name={name} run={() => call(`DELETE ${path}/purge`)}>
        {`All its messages are deleted for good. The ${kind} itself stays.`}
      </Destroy>
      <Destroy verb="Delete" kind={kind} name={name} run={remove}>
        It is deleted for good, with all its messages, groups and stored offsets.
      </Destroy>
    </>
  );
}
