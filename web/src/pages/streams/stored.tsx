/** What streams, topics and partitions have in common. */
import { call } from '../../api/session.js';
import type { Stored, Stream, Topic } from '../../api/types.js';
import { bytesIn, plural, size, time } from '../../lib/format.js';
import { newName, quoted } from '../../lib/names.js';
import { go } from '../../lib/router.js';
import { useResource } from '../../lib/use-resource.js';
import { Destroy } from '../../ui/dialog.js';
import type { Editable } from '../../ui/edits.js';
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

export const NAME: Editable<{ name: string }> = {
  key: 'name',
  label: 'The name',
  textOf: ({ name }) => name,
  read: newName,
};

export const contentsOf = (all: readonly Stored[]) =>
  `${plural(
    all.reduce((sum, each) => sum + each.messages_count, 0),
    'message',
  )} (${size(all.reduce((sum, each) => sum + bytesIn(each.size), 0))})`;

/** It keeps up with what is sent while the question is open. */
function Contents({ path, stored }: { path: string; stored: Stored }) {
  return contentsOf([useResource(path, () => call<Stored>(`GET ${path}`)).data ?? stored]);
}

export function PurgeAndDelete(props: {
  kind: string;
  stored: Stream | Topic;
  path: string;
  parentHref: string;
}) {
  const { kind, stored, path } = props;
  const destroy = async (target: string) => {
    const { name } = await call<Stream | Topic>(`GET ${path}`);
    if (name !== stored.name) {
      throw new Error(`Nothing was deleted: this ${kind} has been renamed ${quoted(name)} meanwhile.`);
    }
    await call(`DELETE ${target}`);
  };
  const remove = async () => {
    await destroy(path);
    go(props.parentHref);
  };
  const contents = <Contents path={path} stored={stored} />;
  const parts =
    'topics_count' in stored
      ? plural(stored.topics_count, 'topic')
      : plural(stored.partitions_count, 'partition');
  return (
    <>
      <Destroy verb="Purge" kind={kind} name={stored.name} run={() => destroy(`${path}/purge`)}>
        This deletes {contents} for good, and the offsets that every group and consumer has stored. The {kind}{' '}
        itself stays.
      </Destroy>
      <Destroy verb="Delete" kind={kind} name={stored.name} run={remove}>
        It is deleted for good, with {parts}, {contents}, and all its groups and stored offsets.
      </Destroy>
    </>
  );
}
