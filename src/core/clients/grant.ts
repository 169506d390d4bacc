import type { StoredToken } from '../catalog/changes.js';
import type { UserEntry } from '../catalog/state.js';
import type { Core } from '../commands/core.js';
import type { Client } from './client.js';

/** A login that outlives its connection. Transports keep it, and do not look inside. */
export interface Grant {
  readonly user: UserEntry;
  readonly token: StoredToken | undefined;
}

export function grantOf({ user, token }: Client): Grant | undefined {
  return user && { user, token };
}

/** Logs `client` in, unless the user or the access token behind the grant has ended since. */
export function resumeGrant({ state, now }: Core, client: Client, { user, token }: Grant): void {
  client.logOut();
  if (state.users.get(user.id) !== user || user.status !== 'active') return;
  if (token !== undefined && (!state.tokensByHash.has(token.hash) || token.expiresAt <= now())) return;
  client.user = user;
  client.token = token;
}
