/** The login of this tab, and requests made with it. */
import { Store } from '../lib/store.js';
import { ApiError, jsonOf, open, type Sending } from './http.js';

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
/** Whether the broker ended the last session, rather than the user. */
export const wasEnded = new Store(false);
let renewal: Promise<void> | undefined;

function keep(next: Session | undefined): void {
  if (next) sessionStorage.setItem(STORAGE_KEY, JSON.stringify(next));
  else sessionStorage.removeItem(STORAGE_KEY);
  session.set(next);
}

async function obtain(endpoint: string, body: object): Promise<Session> {
  const response = await open(endpoint, { body });
  const reply = await jsonOf<{ user_id: number; access_token: { token: string; expiry: number } }>(response);
  const { token, expiry } = reply.access_token;
  // By the broker's clock, which may differ from ours.
  const lifeMs = Number(expiry) * 1000 - (Date.parse(response.headers.get('date') ?? '') || Date.now());
  return { userId: reply.user_id, token, renewAtMs: Date.now() + lifeMs / 2 };
}

export async function logIn(
  login: { username: string; password: string } | { token: string },
): Promise<void> {
  keep(await obtain('token' in login ? 'POST /personal-access-tokens/login' : 'POST /users/login', login));
  wasEnded.set(false);
}

export async function logOut(): Promise<void> {
  await call('DELETE /users/logout').catch(() => undefined);
  keep(undefined);
}

async function renew(old: Session): Promise<void> {
  // If it has ended, the next request finds that out.
  const next = await obtain('POST /users/refresh-token', { token: old.token }).catch(() => undefined);
  if (next && session.value === old) keep(next);
  renewal = undefined;
}

setInterval(() => {
  if (session.value && Date.now() >= session.value.renewAtMs) renewal ??= renew(session.value);
}, RENEWAL_CHECK_MS);

export async function openAsUser(endpoint: string, sending: Sending): Promise<Response> {
  const used = session.value;
  try {
    const authorization = `Bearer ${used?.token}`;
    return await open(endpoint, { ...sending, headers: { ...sending.headers, authorization } });
  } catch (error) {
    // A wrong current password is a 401 too, with another code.
    if (!(error instanceof ApiError && error.code === 'unauthenticated')) throw error;
    // A renewal ends the old token, under requests that were on their way.
    await renewal;
    if (used && session.value === used) {
      wasEnded.set(true);
      keep(undefined);
    }
    if (used && session.value?.userId === used.userId) return openAsUser(endpoint, sending);
    throw error;
  }
}

export async function call<Reply = undefined>(endpoint: string, body?: unknown): Promise<Reply> {
  return jsonOf(await openAsUser(endpoint, { body }));
}
