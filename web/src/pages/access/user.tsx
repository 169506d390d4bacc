import { path } from '../../api/http.js';
import { ROOT_ID, useMe } from '../../api/me.js';
import { call } from '../../api/session.js';
import type { User, UserDetails } from '../../api/types.js';
import { time } from '../../lib/format.js';
import { go, href } from '../../lib/router.js';
import { useResource } from '../../lib/use-resource.js';
import { Destroy, FormDialog, openDialog } from '../../ui/dialog.js';
import { Input, Select, type Values } from '../../ui/form.js';
import { Button, Page } from '../../ui/layout.js';
import { Loaded } from '../../ui/states.js';
import { PermissionsCard } from './permissions.js';

function EditUser({ user }: { user: User }) {
  const save = async (values: Values) => {
    await call(`PUT /users/${user.id}`, {
      username: values('username'),
      status: values('status') || undefined,
    });
    return 'Saved the user.';
  };
  return (
    <FormDialog title="Edit the user" submit="Save" onSubmit={save}>
      <Input label="Username" name="username" defaultValue={user.username} required />
      {user.id !== ROOT_ID && (
        <Select
          label="State"
          name="status"
          initial={user.status}
          choices={Object.entries({ active: 'Active', inactive: 'Inactive' })}
          hint="An inactive user is logged out everywhere, and cannot log in."
        />
      )}
    </FormDialog>
  );
}

function ChangePassword({ user }: { user: User }) {
  const save = async (values: Values) => {
    if (values('new') !== values('again')) throw new Error('The new passwords differ.');
    await call(`PUT /users/${user.id}/password`, {
      current_password: values('current'),
      new_password: values('new'),
    });
    return 'Changed the password.';
  };
  return (
    <FormDialog title="Change the password" submit="Change" onSubmit={save}>
      <input hidden readOnly autocomplete="username" value={user.username} />
      <Input
        label="Current password"
        name="current"
        type="password"
        autocomplete="current-password"
        required
      />
      <Input label="New password" name="new" type="password" autocomplete="new-password" required />
      <Input label="New password again" name="again" type="password" autocomplete="new-password" required />
    </FormDialog>
  );
}

function UserActions({ user }: { user: User }) {
  const me = useMe();
  const canManage = me.can('manageUsers');
  const isMe = user.id === me.id;
  const isRoot = user.id === ROOT_ID;
  const remove = async () => {
    await call(`DELETE /users/${user.id}`);
    go(href('users'));
  };
  return (
    <>
      {canManage && (isMe || !isRoot) && (
        <Button onClick={() => openDialog(<EditUser user={user} />)}>Edit</Button>
      )}
      {(canManage || isMe) && (
        <Button onClick={() => openDialog(<ChangePassword user={user} />)}>Change password</Button>
      )}
      {canManage && !isRoot && (
        <Destroy verb="Delete" kind="user" name={user.username} run={remove}>
          The user is logged out everywhere, and its tokens end.
        </Destroy>
      )}
    </>
  );
}

export function UserPage({ user }: { user: string }) {
  const found = useResource(user, async () => call<UserDetails>(path`GET /users/${user}`));
  const { data } = found;
  return (
    <Page
      title={data?.username ?? `User ${user}`}
      note={data && `ID ${data.id} · ${data.status} · created ${time(data.created_at, 16)}`}
      crumbs={[['Users', href('users')]]}
      actions={data && <UserActions user={data} />}
    >
      <Loaded from={found}>{(details) => <PermissionsCard user={details} />}</Loaded>
    </Page>
  );
}
