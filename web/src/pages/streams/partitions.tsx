import { call } from '../../api/session.js';
import type { Partition, TopicDetails } from '../../api/types.js';
import { plural } from '../../lib/format.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { Input, type Values } from '../../ui/form.js';
import { Button, Card } from '../../ui/layout.js';
import { requireAgreement } from '../../ui/question.js';
import { Empty } from '../../ui/states.js';
import { numberColumn, Table } from '../../ui/table.js';
import { contentsOf, storedColumns } from './stored.js';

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
  const removeLast = async (count: number) => {
    // Others may have added partitions, or sent to them, since the form was opened.
    const doomed = (await call<TopicDetails>(`GET ${props.path}`)).partitions.slice(-count);
    const ids =
      doomed.length === 1
        ? `Partition ${doomed[0]?.id} goes`
        : `Partitions ${doomed[0]?.id} to ${doomed.at(-1)?.id} go`;
    await requireAgreement({
      title: 'Delete their messages too?',
      verb: 'Delete them',
      consequences: [doomed.some((each) => each.messages_count > 0) && `${ids}, with ${contentsOf(doomed)}.`],
    });
    await call(`DELETE ${path}?partitions_count=${count}`);
  };
  const remove = () =>
    askCount(
      'Delete',
      'partition',
      'Those with the highest ids are deleted for good.',
      removeLast,
      partitions.length,
    );
  const trim = (partition: Partition) =>
    askCount(
      'Delete',
      'segment',
      `Partition ${partition.id} has ${contentsOf([partition])} in ${partition.segments_count} segments. The oldest are deleted for good; the one being written stays.`,
      (count) => call(`DELETE ${path}/${partition.id}?segments_count=${count}`),
      partition.segments_count - 1,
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
