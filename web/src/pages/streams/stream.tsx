import { path } from '../../api/http.js';
import type { Identifier } from '../../api/identifiers.js';
import { getStream, ifAllowed } from '../../api/lookups.js';
import { useMe } from '../../api/me.js';
import { call } from '../../api/session.js';
import type { Stream, Topic } from '../../api/types.js';
import { plural } from '../../lib/format.js';
import { href } from '../../lib/router.js';
import { useResource } from '../../lib/use-resource.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { editsOf } from '../../ui/edits.js';
import { Input, type Values } from '../../ui/form.js';
import { Button, Card, Page } from '../../ui/layout.js';
import { Empty, Loaded, Needs } from '../../ui/states.js';
import { linkColumn, numberColumn, Table } from '../../ui/table.js';
import { streamHref } from './addresses.js';
import { OpenTopic } from './granted.js';
import { NAME, PurgeAndDelete, storedColumns, summaryOf } from './stored.js';
import { NewTopic } from './topic-settings.js';

function Manage({ stream }: { stream: Stream }) {
  const { id, name } = stream;
  const rename = async (values: Values) => {
    const { edits } = await editsOf<Stream>([NAME], values, stream, () => getStream(id));
    await call(`PUT /streams/${id}`, edits);
    return edits.name === undefined ? 'The name is as it was.' : 'Renamed the stream.';
  };
  const dialog = (
    <FormDialog title="Rename the stream" submit="Save" onSubmit={rename}>
      <Input
        label="Name"
        name="name"
        defaultValue={name}
        required
        hint="Clients that use the old name will no longer find it."
      />
    </FormDialog>
  );
  return (
    <>
      <Button onClick={() => openDialog(dialog)}>Rename</Button>
      <PurgeAndDelete kind="stream" stored={stream} path={`/streams/${id}`} parentHref={href('streams')} />
    </>
  );
}

function Topics({ stream, topics }: { stream: Identifier; topics: readonly Topic[] }) {
  return (
    <Card>
      <Table<Topic>
        label="Topics"
        rows={topics}
        keyOf={(row) => row.id}
        columns={[
          linkColumn(
            'Topic',
            (row) => row.name,
            (row) => streamHref(stream, row.id),
          ),
          numberColumn('ID', (row) => row.id, String),
          numberColumn('Partitions', (row) => row.partitions_count),
          ...storedColumns,
        ]}
        empty={<Empty title="No topics yet">A topic holds messages, in one or more partitions.</Empty>}
      />
    </Card>
  );
}

export function StreamPage({ stream }: { stream: Identifier }) {
  const me = useMe();
  const found = useResource('stream', async () => {
    const details = await ifAllowed(getStream(stream));
    return {
      details,
      topics: details?.topics ?? (await ifAllowed(call<Topic[]>(path`GET /streams/${stream}/topics`))),
    };
  });
  const details = found.data?.details;
  const id = details?.id ?? stream;
  const actions = found.data && (
    <>
      {details && me.can('manageStream', details.id) && <Manage stream={details} />}
      {me.might('manageTopic', id) && (
        <Button look="primary" icon="plus" onClick={() => openDialog(<NewTopic stream={id} />)}>
          New topic
        </Button>
      )}
    </>
  );
  return (
    <Page
      title={details?.name ?? `Stream ${stream}`}
      note={details && summaryOf(details, plural(details.topics_count, 'topic'))}
      crumbs={[['Streams', href('streams')]]}
      actions={actions}
    >
      <Loaded from={found}>
        {({ topics }) =>
          topics ? (
            <Topics stream={id} topics={topics} />
          ) : (
            <>
              <Card>
                <Needs flag="read_topics">Without it, topics are not listed.</Needs>
              </Card>
              <OpenTopic stream={id} />
            </>
          )
        }
      </Loaded>
    </Page>
  );
}
