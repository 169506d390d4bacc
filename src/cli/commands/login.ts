import type { Command } from 'commander';
import { newLoginTokenName } from '../../core/users/login-tokens.js';
import { expiryMicros } from '../arguments.js';
import { changeState } from '../home.js';
import { asDuration } from '../output.js';
import { action, logIn, type Session } from '../session.js';
import { targetOf } from '../target.js';
import { revokeLogin } from './logout.js';

/** A login is a personal access token, so no password is kept. */
async function login({ options, output }: Session, expiryWords: string[]): Promise<void> {
  const expiry = expiryMicros(expiryWords.join(' ') || '15m');
  const target = targetOf(options, { usesLogin: false });
  // Asked for once, as it may prompt for a password.
  const credentials = target.credentials();
  const connection = await logIn({ ...target, credentials: () => credentials });
  try {
    const name = newLoginTokenName();
    const token = await connection.createToken(name, { expiryMs: expiry / 1000 });
    await revokeLogin(target);
    changeState(({ logins }) => ({ logins: [...logins, { address: target.name, name, token }] }));
  } finally {
    await connection.close();
  }
  const given = await credentials;
  const lasting = expiry === Infinity ? 'until galgo logout' : `for ${asDuration(expiry)}`;
  const basis = given === undefined ? 'certificate' : 'token' in given && 'token';
  const limit = basis ? `, or until its ${basis} ends` : '';
  output.done(`Logged in to ${target.name} ${lasting}${limit}.`, { address: target.name });
}

export function define(command: Command): void {
  command
    .argument('[expiry...]', 'how long the login lasts, or "never" (default: 15m)')
    .action(action(login));
}
