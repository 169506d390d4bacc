import { BrokerError } from '../../protocol/errors.js';
import { Right } from '../users/rights.js';
import { ROOT_ID } from '../users/root.js';
import { blocking, type Entries } from './entry.js';
import { hashNewPassword, userNamed } from './users.js';

export const passwordResetCommands: Entries<'resetPassword'> = {
  resetPassword: blocking(Right.manageUsers, async ({ core, client, command, write }) => {
    const userId = userNamed(core, command.user).id;
    if (userId === ROOT_ID && client.user?.id !== ROOT_ID) {
      throw new BrokerError('cannotModifyRootUser', "Only root can reset the root user's password.");
    }
    const password = await hashNewPassword(core, command.newPassword);
    await write(async (commit) => {
      const { name: username } = userNamed(core, userId);
      const by = client.user?.name;
      await commit({ type: 'setPassword', userId, password, endsLogins: true });
      core.logger.info({ username, by }, 'Reset a password');
    });
  }),
};
