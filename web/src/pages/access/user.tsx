import { path } from '../../api/http.js';
import type { Identifier } from '../../api/identifiers.js';
import { ROOT_ID, useMe } from '../../api/me.js';
import { call } from '../../api/session.js';
import type { User, UserDetails } from '../../api/types.js';
import { time } from '../../lib/format.js';
import { newName, quoted } from '../../lib/names.js';
import { go, href } from '../../lib/router.js';
import { useResource } from '../../lib/use-resource.js';
import { Destroy, FormDialog, openDialog } from '../../ui/dialog.js';
import { type Editable, editsOf } from '../../ui/edits.js';
import { Input, Select, type Values } from '../../ui/form.js';
import { Button, Page } from '../../ui/layout.js';
import { requireAgreement } from '../../ui/question.js';
import { Loaded } from '../../ui/states.js';
import { PermissionsCard } from './permissions.js';

const USERNAME: Editable<User> = {
  key: 'username',
  label: 'The username',
  textOf: (user) => user.username,
  read: newName,
};
const STATUS: Editable<User> = { key: 'status', label: 'The state', textOf: (user) => user.status };

function EditUser({ user }: { user: User }) {
  const isMe = useMe().id === user.id;
  const save = async (values: Values) => {
    const fields = user.id === ROOT_ID ? [USERNAME] : [USERNAME, STATUS];
    const { edits } = await editsOf(fields, values, user, () => call<User>(`GET /users/${user.id}`));
    await requireAgreement({
      title: 'Lock yourself out?',
      verb: 'Make me inactive',
      consequences: [
        isMe &&
          edits.status === 'inactive' &&
          'You are logged out, and only another administrator can let you in again.',
      ],
    });
    await call(`PUT /users/${user.id}`, edits);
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

/** A reset is an administrator's, for another user, and needs no current password. */
function SetPassword({ user, isReset }: { user: User; isReset: boolean }) {
  const save = async (values: Values) => {
    if (values('new_password') !== values('again')) throw new Error('The new passwords differ.');
    const new_password = values('new_password');
    if (isReset) await call(`POST /users/${user.id}/password/reset`, { new_password });
    else
      await call(`PUT /users/${user.id}/password`, {
        current_password: values('current_password'),
        new_password,
      });
    return isReset ? `Reset the password of ${quoted(user.username)}.` : 'Changed the password.';
  };
  const verb = isReset ? 'Reset' : 'Change';
  return (
    <FormDialog title={`${verb} the password`} submit={verb} isDangerous={isReset} onSubmit={save}>
      <input hidden readOnly autocomplete="username" value={user.username} />
      {isReset ? (
        <p>The old password of {quoted(user.username)} stops working, and its logins end.</p>
      ) : (
        <Input
          label="Current password"
          name="current_password"
          type="password"
          autocomplete="current-password"
          required
        />
      )}
      <Input label="New password" name="new_password" type="password" autocomplete="new-password" required />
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
      {(isMe || (canManage && !isRoot)) && (
        <Button onClick={() => openDialog(<SetPassword user={user} isReset={!isMe} />)}>
          {isMe ? 'Change password' : 'Reset password'}
        </Button>
      )}
      {canManage && !isRoot && (
        <Destroy verb="Delete" kind="user" name={user.username} run={remove}>
          The user is logged out everywhere, and its tokens end.
        </Destroy>
      )}
    </>
  );
}

export function UserPage({ user }: { user: Identifier }) {
  const found = useResource('user', async () => call<UserDetails>(path`GET /users/${user}`));
  const { data } = found;
  return (
    <Page
      title={data?.username ?? `User ${user}`}
      note={data && `ID ${data.id} · ${data.status} · created ${time(data.created_at, 16)}`}
      crumbs={[['Users', href('users')]]}
      actions={data && <UserActions user={data} />}
    >
      <Loaded from={found}>{(details) => <PermissionsCard key={details.id} user={details} />}</Loaded>
    </Page>
  );
}
