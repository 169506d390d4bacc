import type { Command } from 'commander';
import { messageOf } from '../../base/errors.js';
import { CliError, kindOf } from '../failure.js';
import { changeState } from '../home.js';
import { action, openConnection } from '../session.js';
import type { Target } from '../target.js';

/** Forgets the login to this broker, if there is one, and revokes its token. */
export async function revokeLogin(target: Target): Promise<void> {
  if (target.login === undefined) return;
  const { name, token } = target.login;
  changeState(({ logins }) => ({ logins: logins.filter(({ address }) => address !== target.name) }));
  try {
    const connection = await openConnection(target, { token });
    await connection.deleteToken(name).finally(() => connection.close());
  } catch (error) {
    if (kindOf(error) === 'denied') return; // It had ended already.
    throw new CliError(
      kindOf(error),
      `The login is forgotten, but its token ${name} is not revoked. ${messageOf(error)}`,
    );
  }
}

export function define(command: Command): void {
  command.action(
    action(async ({ output, target }) => {
      await revokeLogin(target());
      output.done(`${target().login ? 'Logged out of' : 'There was no login to'} ${target().name}.`);
    }),
  );
}
