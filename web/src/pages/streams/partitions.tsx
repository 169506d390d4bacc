import { call } from '../../api/session.js';
import type { Partition } from '../../api/types.js';
import { plural } from '../../lib/format.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { Input, type Values } from '../../ui/form.js';
import { Button, Card } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';
import { numberColumn, Table } from '../../ui/table.js';
import { storedColumns } from './stored.js';

/** Asks how many, of at most `max` if they are to be deleted. */
function askCount(
  verb: 'Add' | 'Delete',
  noun: string,
  hint: string,
  run: (count: number) => Promise<unknown>,
  max?: number,
) {
  const submit = async (values: Values) => {
    const count = Number(values('count'));
    await run(count);
    return `${verb === 'Add' ? 'Added' : 'Deleted'} ${plural(count, noun)}.`;
  };
  openDialog(
    <FormDialog title={`${verb} ${noun}s`} submit={verb} isDangerous={verb === 'Delete'} onSubmit={submit}>
      <Input
        label="How many"
        name="count"
        type="number"
        min={1}
        max={max}
        defaultValue={verb === 'Add' ? '1' : ''}
        required
        hint={hint}
      />
    </FormDialog>,
  );
}

export function Partitions(props: { path: string; partitions: readonly Partition[]; canManage: boolean }) {
  const { partitions, canManage } = props;
  const path = `${props.path}/partitions`;
  const add = () =>
    askCount('Add', 'partition', 'A key may then go to another partition than it did before.', (count) =>
      call(`POST ${path}`, { partitions_count: count }),
    );
  const remove = () =>
    askCount(
      'Delete',
      'partition',
      'Those with the highest ids are deleted for good, with their messages.',
      (count) => call(`DELETE ${path}?partitions_count=${count}`),
      partitions.length,
    );
  const trim = ({ id, segments_count }: Partition) =>
    askCount(
      'Delete',
      'segment',
      `The oldest of partition ${id} are deleted for good. The one being written stays.`,
      (count) => call(`DELETE ${path}/${id}?segments_count=${count}`),
      segments_count - 1,
    );
  const actions = (
    <>
      <Button look="danger" isIdle={partitions.length === 0} onClick={remove}>
        Delete partitions
      </Button>
      <Button icon="plus" onClick={add}>
        Add partitions
      </Button>
    </>
  );
  return (
    <Card title="Partitions" actions={canManage && actions}>
      <Table<Partition>
        label="Partitions"
        rows={partitions}
        keyOf={(row) => row.id}
        columns={[
          { title: 'Partition', value: (row) => row.id, show: (row) => `Partition ${row.id}` },
          numberColumn(
            'Last offset',
            (row) => (row.messages_count > 0 ? row.current_offset : undefined),
            String,
          ),
          numberColumn('Segments', (row) => row.segments_count),
          ...storedColumns,
          canManage && {
            title: 'Actions',
            show: (row) =>
              row.segments_count > 1 && (
                <Button look="danger" about={`of partition ${row.id}`} onClick={() => trim(row)}>
                  Delete segments
                </Button>
              ),
          },
        ]}
        empty={<Empty title="No partitions">The topic takes no messages until it has one.</Empty>}
      />
    </Card>
  );
}
