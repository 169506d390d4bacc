import { useMe } from '../../api/me.js';
import { call } from '../../api/session.js';
import type { Stream } from '../../api/types.js';
import { newName, quoted } from '../../lib/names.js';
import { go, href } from '../../lib/router.js';
import { useResource } from '../../lib/use-resource.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { Input, type Values } from '../../ui/form.js';
import { Button, Card, Page } from '../../ui/layout.js';
import { Empty, Loaded } from '../../ui/states.js';
import { linkColumn, numberColumn, Table } from '../../ui/table.js';
import { Granted } from './granted.js';
import { storedColumns } from './stored.js';

function NewStream() {
  const create = async (values: Values) => {
    const { id, name } = await call<Stream>('POST /streams', { name: newName(values('name')) });
    go(href('streams', id));
    return `Created the stream ${quoted(name)}.`;
  };
  return (
    <FormDialog title="New stream" submit="Create" onSubmit={create}>
      <Input label="Name" name="name" required />
    </FormDialog>
  );
}

function AllStreams() {
  const streams = useResource('streams', () => call<Stream[]>('GET /streams'));
  return (
    <Card>
      <Loaded from={streams}>
        {(rows) => (
          <Table<Stream>
            label="Streams"
            rows={rows}
            keyOf={(row) => row.id}
            columns={[
              linkColumn(
                'Name',
                (row) => row.name,
                (row) => href('streams', row.id),
              ),
              numberColumn('ID', (row) => row.id, String),
              numberColumn('Topics', (row) => row.topics_count),
              ...storedColumns,
            ]}
            empty={
              <Empty icon="streams" title="No streams yet">
                A stream holds topics. Create one, or run <code>galgo seed</code> for sample data.
              </Empty>
            }
          />
        )}
      </Loaded>
    </Card>
  );
}

export function Streams() {
  const me = useMe();
  const create = (
    <Button look="primary" icon="plus" onClick={() => openDialog(<NewStream />)}>
      New stream
    </Button>
  );
  return (
    <Page title="Streams" actions={me.can('manageStream') && create}>
      {me.can('readStream') ? <AllStreams /> : <Granted />}
    </Page>
  );
}
