import { BrokerError } from '../../protocol/errors.js';
import { Right } from '../users/rights.js';
import { ROOT_ID } from '../users/root.js';
import { blocking, type Entries } from './entry.js';
import type { Authenticator } from './logins.js';
import { auditor, hashNewPassword, userNamed } from './users.js';

export const passwordResetCommands = (authenticator: Authenticator): Entries<'resetPassword'> => ({
  resetPassword: blocking(Right.manageUsers, async ({ view, client, command, write }) => {
    const userId = userNamed(view, command.user).id;
    if (userId === ROOT_ID && client.user?.id !== ROOT_ID) {
      throw new BrokerError('cannotModifyRootUser', "Only root can reset the root user's password.");
    }
    const password = await hashNewPassword(authenticator, command.newPassword);
    await write(async (commit) => {
      const audit = auditor(view, client, userNamed(view, userId).name);
      await commit({ type: 'setPassword', userId, password, endsLogins: true });
      audit('Reset a password');
    });
  }),
});
