import type { UserEntry } from '../catalog/state.js';
import type { CoordinatorView } from '../view.js';
import type { Client, Proof } from './client.js';

/** A login that outlives its connection. Transports keep it, and do not look inside. */
export interface Grant {
  readonly user: UserEntry;
  readonly loginEpoch: number;
  readonly proof: Proof;
}

export function grantOf({ user, proof = {} }: Client): Grant | undefined {
  return user && { user, loginEpoch: user.loginEpoch, proof };
}

/** Logs `client` in, unless the user's logins, or the token or certificate behind this one, have ended since. */
export function resumeGrant(
  { state, now }: CoordinatorView,
  client: Client,
  { user, loginEpoch, proof }: Grant,
): void {
  const { token, certificate } = proof;
  client.logOut();
  if (state.users.get(user.id) !== user || user.loginEpoch !== loginEpoch) return;
  if (token !== undefined && (!state.tokensByHash.has(token.hash) || token.expiresAt <= now())) return;
  if (certificate?.isWithdrawn?.()) return;
  client.logIn(user, proof);
}
