import type { Identifier } from '../api/identifiers.js';
import { getSnapshot, ifAllowed, topicPath } from '../api/lookups.js';
import { useMe } from '../api/me.js';
import { call } from '../api/session.js';
import type { Group, GroupDetails } from '../api/types.js';
import { newName, quoted, shownName } from '../lib/names.js';
import { href } from '../lib/router.js';
import { useResource } from '../lib/use-resource.js';
import { closeDialog, Destroy, Dialog, FormDialog, openDialog } from '../ui/dialog.js';
import { Input, type Values } from '../ui/form.js';
import { Button, Card, Page } from '../ui/layout.js';
import { Empty, Loaded, Notice } from '../ui/states.js';
import { type Column, linkColumn, numberColumn, Table } from '../ui/table.js';
import { KafkaGroups } from './kafka-groups.js';

const LAG_NOTE = 'Lag counts the messages after the offsets that a group has stored.';

interface GroupRow {
  readonly name: string;
  readonly path: string;
  readonly memberCount: number;
  readonly lag: number | undefined;
}

function Members({ name, path }: GroupRow) {
  const group = useResource(path, () => call<GroupDetails>(`GET ${path}`));
  return (
    <Dialog title={`Members of ${shownName(name)}`} isWide>
      <div class="form">
        <Card>
          <Loaded from={group}>
            {({ members }) => (
              <Table
                label="Members"
                rows={members}
                keyOf={(row) => row.id}
                columns={[
                  { title: 'Member', value: (row) => row.id, show: (row) => `Member ${row.id}` },
                  { title: 'Partitions', value: (row) => row.partitions.join(', ') || 'None' },
                ]}
                empty={<Empty title="No members">A consumer is listed here while it is in the group.</Empty>}
              />
            )}
          </Loaded>
        </Card>
        <footer class="actions">
          <Button onClick={closeDialog}>Close</Button>
        </footer>
      </div>
    </Dialog>
  );
}

const nameColumn: Column<GroupRow> = {
  title: 'Group',
  value: (row) => row.name,
  show: (row) => (
    <button
      type="button"
      class="link"
      aria-haspopup="dialog"
      onClick={() => openDialog(<Members {...row} />)}
    >
      {shownName(row.name)}
    </button>
  ),
};
const countColumns: Column<GroupRow>[] = [
  numberColumn('Members', (row) => row.memberCount),
  numberColumn('Lag', (row) => row.lag),
];
const noGroups = (
  <Empty icon="groups" title="No consumer groups">
    The members of a group share a topic's partitions, and the broker keeps their place.
  </Empty>
);

export function AllGroups() {
  const groups = useResource('groups', async () =>
    (await getSnapshot()).groups.map((group) => ({
      ...group,
      name: group.group,
      path: `${topicPath(group.streamId, group.topicId)}/consumer-groups/${group.groupId}`,
    })),
  );
  return (
    <Page title="Groups" note={LAG_NOTE}>
      <Card>
        <Loaded from={groups}>
          {(rows) => (
            <Table<(typeof rows)[number]>
              label="Groups"
              rows={rows}
              keyOf={(row) => row.path}
              columns={[
                nameColumn,
                linkColumn(
                  'Stream',
                  (row) => row.stream,
                  (row) => href('streams', row.streamId),
                ),
                linkColumn(
                  'Topic',
                  (row) => row.topic,
                  (row) => href('streams', row.streamId, 'topics', row.topicId, 'groups'),
                ),
                ...countColumns,
              ]}
              empty={noGroups}
            />
          )}
        </Loaded>
      </Card>
      <KafkaGroups />
    </Page>
  );
}

export function TopicGroups({
  path,
  stream,
  topicId,
}: {
  path: string;
  stream: Identifier;
  topicId: number;
}) {
  const groupsPath = `${path}/consumer-groups`;
  const groups = useResource(path, async (): Promise<GroupRow[]> => {
    const [listed, snapshot] = await Promise.all([
      call<Group[]>(`GET ${groupsPath}`),
      ifAllowed(getSnapshot()),
    ]);
    const measured = snapshot?.groups.filter(
      (group) => (group.streamId === stream || group.stream === stream) && group.topicId === topicId,
    );
    return listed.map(({ id, name, members_count }) => ({
      name,
      path: `${groupsPath}/${id}`,
      memberCount: members_count,
      lag: measured?.find(({ groupId }) => groupId === id)?.lag,
    }));
  });
  const create = async (values: Values) => {
    const { name } = await call<Group>(`POST ${groupsPath}`, { name: newName(values('name')) });
    return `Created the group ${quoted(name)}.`;
  };
  const dialog = (
    <FormDialog title="New group" submit="Create" onSubmit={create}>
      <Input label="Name" name="name" required />
    </FormDialog>
  );
  const remove = (row: GroupRow) => (
    <Destroy verb="Delete" kind="group" name={row.name} run={() => call(`DELETE ${row.path}`)}>
      Its members are sent away, and its stored offsets are lost.
    </Destroy>
  );
  return (
    <>
      <Card
        title="Consumer groups"
        note={LAG_NOTE}
        actions={
          <Button icon="plus" onClick={() => openDialog(dialog)}>
            New group
          </Button>
        }
      >
        <Loaded from={groups}>
          {(rows) => (
            <Table
              label="Groups"
              rows={rows}
              keyOf={(row) => row.path}
              columns={[nameColumn, ...countColumns, { title: 'Actions', show: remove }]}
              empty={noGroups}
            />
          )}
        </Loaded>
        {!useMe().can('readServers') && (
          <Notice>
            Lag needs the <code>read_servers</code> permission.
          </Notice>
        )}
      </Card>
      <KafkaGroups of={{ stream, topicId }} />
    </>
  );
}
