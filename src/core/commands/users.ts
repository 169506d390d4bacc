import { BrokerError } from '../../protocol/errors.js';
import type { Identifier, Permissions } from '../../protocol/records.js';
import type { UserEntry } from '../catalog/state.js';
import type { Client } from '../clients/client.js';
import { lineBreakHint } from '../users/line-breaks.js';
import type { PasswordHash } from '../users/password-hash.js';
import { Right, Rights } from '../users/rights.js';
import { ROOT_ID } from '../users/root.js';
import type { CoordinatorView } from '../view.js';
import { checkCount, checkName, checkText, Limits, nextId, refuseOptions } from './checks.js';
import { describeUser, userDetails } from './describe.js';
import { blocking, type Entries, exclusive, immediate } from './entry.js';
import { type Authenticator, checkPassword } from './logins.js';
import { missing } from './lookup.js';

const PASSWORD = ['password', 3, 100, 'invalidPassword'] as const;

export function hashNewPassword(authenticator: Authenticator, password: string): Promise<PasswordHash> {
  checkText(password, PASSWORD);
  return authenticator.passwords.hash(password);
}

export function userNamed(view: CoordinatorView, user: Identifier): UserEntry {
  return view.state.users.get(user) ?? missing('resourceNotFound', 'user', user);
}

/** Who gave access or took it away. Call it before the commit, which may log the caller out. */
export function auditor(view: CoordinatorView, { user: caller }: Client, username: string) {
  const by = caller?.name;
  return (event: string, details: object = {}) => view.logger.info({ username, ...details, by }, event);
}

function checkPermissions(permissions: Permissions | undefined): void {
  const count = permissions?.streams.reduce((sum, stream) => sum + 1 + stream.topics.length, 0) ?? 0;
  checkCount(count, Limits.grantsPerUser, "streams and topics in a user's permissions", 'invalidCommand');
}

export const userCommands = (
  authenticator: Authenticator,
): Entries<
  'getUser' | 'getUsers' | 'createUser' | 'updateUser' | 'deleteUser' | 'updatePermissions' | 'changePassword'
> => ({
  getUser: immediate({ selfOr: Right.readUsers }, ({ view, command }) => {
    const user = view.state.users.get(command.user);
    return user && userDetails(user);
  }),

  getUsers: immediate(Right.readUsers, ({ view }) => view.state.users.all().map(describeUser)),

  createUser: blocking(Right.manageUsers, async ({ view, client, command, write }) => {
    const { username: name, status, permissions } = command;
    refuseOptions('user', command);
    checkPermissions(permissions);
    const audit = auditor(view, client, name);
    const password = await hashNewPassword(authenticator, command.password);
    return write(async (commit) => {
      checkName('user', name, view.state.users);
      const id = nextId(view.state.users, Limits.users, 'users', 'usersLimitReached');
      await commit({
        type: 'createUser',
        user: { id, name, createdAt: view.now(), status, password, permissions },
      });
      audit('Created a user');
      return userDetails(userNamed(view, id));
    });
  }),

  updateUser: exclusive(Right.manageUsers, async ({ view, client, command }, commit) => {
    const user = userNamed(view, command.user);
    const { username: name = user.name, status = user.status } = command;
    refuseOptions('user', command);
    if (user.id === ROOT_ID && (status !== 'active' || (name !== user.name && client.user !== user))) {
      const message = 'The root user cannot be made inactive, nor renamed by another user.';
      throw new BrokerError('cannotModifyRootUser', message);
    }
    checkName('user', name, view.state.users, user);
    const endsLogins = status !== 'active';
    const audit = auditor(view, client, user.name);
    await commit({ type: 'updateUser', userId: user.id, name, status, endsLogins, at: view.now() });
    audit('Updated a user', { newUsername: name, status });
  }),

  deleteUser: exclusive(Right.manageUsers, async ({ view, client, command }, commit) => {
    const { id: userId, name } = userNamed(view, command.user);
    if (userId === ROOT_ID) throw new BrokerError('cannotDeleteUser', 'The root user cannot be deleted.');
    const audit = auditor(view, client, name);
    await commit({ type: 'deleteUser', userId, at: view.now() });
    audit('Deleted a user');
  }),

  updatePermissions: exclusive(
    Right.manageUsers,
    async ({ view, client, command: { user, permissions, expected } }, commit) => {
      const { id: userId, name, rights } = userNamed(view, user);
      if (userId === ROOT_ID) {
        throw new BrokerError('cannotChangePermissions', "The root user's permissions cannot be changed.");
      }
      if (expected && !rights.equals(new Rights(expected.permissions))) {
        throw new BrokerError('editConflict', "This user's permissions have changed since they were read.");
      }
      checkPermissions(permissions);
      const audit = auditor(view, client, name);
      await commit({ type: 'setPermissions', userId, permissions });
      audit("Set a user's permissions");
    },
  ),

  changePassword: blocking({ selfOr: Right.manageUsers }, async ({ view, client, command, write }) => {
    const { id: userId, name, password: current } = userNamed(view, command.user);
    const wrongPassword = () =>
      new BrokerError(
        'invalidCredentials',
        `The current password is wrong.${lineBreakHint('password', command.currentPassword)}`,
      );
    checkText(command.newPassword, PASSWORD);
    if (!(await checkPassword(authenticator, client, name, command.currentPassword, current)))
      throw wrongPassword();
    const password = await authenticator.passwords.hash(command.newPassword);
    await write(async (commit) => {
      if (userNamed(view, userId).password !== current) throw wrongPassword();
      await commit({ type: 'setPassword', userId, password });
    });
  }),
});
