import type { Command } from 'commander';
import { subcommand } from '../arguments.js';
import { found } from '../failure.js';
import { asTime } from '../output.js';
import { action, openConnection } from '../session.js';

export function define(parent: Command): void {
  subcommand(parent, 'status s', 'check the login with the broker').action(
    action(async ({ output, target }) => {
      const { name, token } = found(target().login, `login to ${target().name}`);
      const connection = await openConnection(target(), { token });
      const tokens = await connection.getTokens().finally(() => connection.close());
      const { expiresAt } = found(
        tokens.find((listed) => listed.name === name),
        `token ${name}`,
      );
      output.details(
        { address: target().name, userId: connection.session?.userId, expiresAt },
        { address: 'Broker', userId: 'User', expiresAt: ['Expires', asTime] },
      );
    }),
  );
}
