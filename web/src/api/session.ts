/** The login of this tab, and requests made with it. */
import { Store } from '../lib/store.js';
import { ApiError, brokerNowMs, jsonOf, open, type Sending } from './http.js';

const STORAGE_KEY = 'galgo.session';
const RENEWAL_CHECK_MS = 1000;

interface Session {
  readonly userId: number;
  readonly token: string;
  readonly renewAtMs: number;
}

export const session = new Store<Session | undefined>(
  JSON.parse(sessionStorage.getItem(STORAGE_KEY) ?? 'null') ?? undefined,
);
/** The last session, if the broker ended it rather than the user. */
export const ended = new Store<Session | undefined>(undefined);
let isRenewing = false;

function keep(next: Session | undefined): void {
  if (next) sessionStorage.setItem(STORAGE_KEY, JSON.stringify(next));
  else sessionStorage.removeItem(STORAGE_KEY);
  session.set(next);
  ended.set(undefined);
}

async function obtain(endpoint: string, body: object): Promise<Session> {
  const response = await open(endpoint, { body });
  const reply = await jsonOf<{ user_id: number; access_token: { token: string; expiry: number } }>(response);
  const { token, expiry } = reply.access_token;
  const lifeMs = Number(expiry) * 1000 - brokerNowMs();
  return { userId: reply.user_id, token, renewAtMs: Date.now() + lifeMs / 2 };
}

export async function logIn(
  login: { username: string; password: string } | { token: string },
): Promise<void> {
  keep(await obtain('token' in login ? 'POST /personal-access-tokens/login' : 'POST /users/login', login));
}

export async function logOut(): Promise<void> {
  await call('DELETE /users/logout').catch(() => undefined);
  keep(undefined);
}

async function renew(old: Session): Promise<void> {
  // A duplicated tab has a copy of the old token, and requests may be on their way with it.
  const body = { token: old.token, keep_old: true };
  // If it has ended, the next request finds that out.
  const next = await obtain('POST /users/refresh-token', body).catch(() => undefined);
  if (next && session.value === old) keep(next);
  isRenewing = false;
}

setInterval(() => {
  if (isRenewing || !session.value || Date.now() < session.value.renewAtMs) return;
  isRenewing = true;
  renew(session.value);
}, RENEWAL_CHECK_MS);

export async function openAsUser(endpoint: string, sending: Sending): Promise<Response> {
  const used = session.value;
  if (used) {
    try {
      const authorization = `Bearer ${used.token}`;
      return await open(endpoint, { ...sending, headers: { ...sending.headers, authorization } });
    } catch (error) {
      // A wrong current password is a 401 too, with another code.
      if (!(error instanceof ApiError && error.code === 'unauthenticated')) throw error;
    }
    if (session.value === used) {
      keep(undefined);
      ended.set(used);
    }
  }
  throw new ApiError(401, 'Your login had ended, so this was not done.', 'unauthenticated');
}

export async function call<Reply = undefined>(endpoint: string, body?: unknown): Promise<Reply> {
  return jsonOf(await openAsUser(endpoint, { body }));
}
