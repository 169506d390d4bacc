import { useMe } from '../../api/me.js';
import { call } from '../../api/session.js';
import type { User } from '../../api/types.js';
import { time } from '../../lib/format.js';
import { newName, quoted } from '../../lib/names.js';
import { go, href } from '../../lib/router.js';
import { useResource } from '../../lib/use-resource.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { Input, type Values } from '../../ui/form.js';
import { Button, Card, Page } from '../../ui/layout.js';
import { stateColumn } from '../../ui/state-column.js';
import { Loaded, Notice } from '../../ui/states.js';
import { linkColumn, numberColumn, Table } from '../../ui/table.js';

function NewUser() {
  const create = async (values: Values) => {
    const { id, username } = await call<User>('POST /users', {
      username: newName(values('username')),
      password: values('password'),
    });
    go(href('users', id));
    return `Created the user ${quoted(username)}, with no permissions yet.`;
  };
  return (
    <FormDialog title="New user" submit="Create" onSubmit={create}>
      <Input label="Username" name="username" required />
      <Input label="Password" name="password" type="password" autocomplete="new-password" required />
    </FormDialog>
  );
}

export function Users() {
  const me = useMe();
  const canList = me.can('readUsers');
  const users = useResource(
    `users ${canList}`,
    async (): Promise<User[]> => (canList ? call('GET /users') : [await call(`GET /users/${me.id}`)]),
  );
  const create = (
    <Button look="primary" icon="plus" onClick={() => openDialog(<NewUser />)}>
      New user
    </Button>
  );
  return (
    <Page title="Users" actions={me.can('manageUsers') && create}>
      <Card>
        <Loaded from={users}>
          {(rows) => (
            <Table<User>
              label="Users"
              rows={rows}
              keyOf={(row) => row.id}
              columns={[
                linkColumn(
                  'Name',
                  (row) => row.username,
                  (row) => href('users', row.id),
                ),
                stateColumn((row) => row.status),
                numberColumn('ID', (row) => row.id, String),
                numberColumn(
                  'Created',
                  (row) => row.created_at,
                  (micros) => time(micros, 16),
                ),
              ]}
            />
          )}
        </Loaded>
        {!canList && (
          <Notice>
            Seeing other users needs the <code>read_users</code> permission.
          </Notice>
        )}
      </Card>
    </Page>
  );
}
