import { createHash, randomBytes } from 'node:crypto';
import { BrokerError } from '../../protocol/errors.js';
import { CERTIFICATE_TOKEN } from '../../protocol/login.js';
import type { Login } from '../../protocol/records.js';
import type { StoredToken } from '../catalog/changes.js';
import type { UserEntry } from '../catalog/state.js';
import type { Client, Proof } from '../clients/client.js';
import type { CertifiedUser } from '../service.js';
import { lineBreakHint } from '../users/line-breaks.js';
import type { LoginThrottle } from '../users/login-throttle.js';
import { isLoginTokenName } from '../users/login-tokens.js';
import type { PasswordHash } from '../users/password-hash.js';
import type { Passwords } from '../users/passwords.js';
import type { Sessions } from '../users/sessions.js';
import type { CoordinatorView } from '../view.js';
import { userOf } from './access.js';
import { checkCount, checkText, Limits } from './checks.js';
import { blocking, type Entries, exclusive, immediate } from './entry.js';
import { missing } from './lookup.js';

const TOKEN_BYTES = 32;

export interface Authenticator {
  readonly passwords: Passwords;
  readonly throttle: LoginThrottle;
  readonly sessions: Sessions;
  /** Without it, no login that a certificate obtained is taken. */
  readonly holderOf?: ((chain: string) => CertifiedUser | undefined) | undefined;
}

/** A token is random enough that a fast hash hides it. */
export function hashToken(token: string): string {
  return createHash('sha256').update(token).digest('hex');
}

function liveTokens(user: UserEntry, now: number): StoredToken[] {
  return [...user.tokens.values()].filter((token) => token.expiresAt > now);
}

function checkConnected(client: Client): void {
  if (client.isClosed) throw new BrokerError('staleClient', 'The connection has closed.');
}

/** Checks a password at the pace that earlier failures for this name, from this host, allow. */
export function checkPassword(
  authenticator: Authenticator,
  client: Client,
  username: string,
  password: string,
  stored: PasswordHash | undefined,
): Promise<boolean> {
  return authenticator.throttle.attempt(`${client.host} ${username}`, async () => {
    checkConnected(client);
    return authenticator.passwords.matches(password, stored, client);
  });
}

function logIn(
  view: CoordinatorView,
  client: Client,
  user: UserEntry,
  session: number,
  proof: Proof = {},
): Login {
  checkConnected(client);
  if (client.user !== user) client.logOut();
  client.logIn(user, proof);
  client.session ||= session;
  return { userId: user.id, session, ...(view.cluster && { isInCluster: true }) };
}

export const loginCommands = (
  authenticator: Authenticator,
): Entries<'login' | 'loginWithToken' | 'logout' | 'getTokens' | 'createToken' | 'deleteToken'> => ({
  login: blocking('anyone', async ({ view, client, command: { username, password } }) => {
    const activeUser = () => {
      const user = view.state.users.get(username);
      return user?.status === 'active' ? user : undefined;
    };
    const stored = activeUser()?.password;
    if (await checkPassword(authenticator, client, username, password, stored)) {
      const session = await authenticator.sessions.next();
      // The user may have been changed or deleted while we waited.
      const user = activeUser();
      if (user !== undefined && user.password === stored) return logIn(view, client, user, session);
    }
    // A name that is nobody's may be a password typed in the wrong place.
    const userId = view.state.users.get(username)?.id;
    view.logger.warn({ address: client.peer.address, userId }, 'Refused a login.');
    const hint = lineBreakHint('username', username) + lineBreakHint('password', password);
    throw new BrokerError(
      'invalidCredentials',
      `The username or password is wrong, or the user is inactive.${hint}`,
    );
  }),

  loginWithToken: blocking('anyone', async ({ view, client, command }) => {
    const { certificate } = client.peer;
    if (command.token === CERTIFICATE_TOKEN && certificate) {
      const session = await authenticator.sessions.next();
      const user = view.clients.certifiedUser(certificate);
      if (user !== undefined) return logIn(view, client, user, session, { certificate });
      throw new BrokerError(
        'invalidCredentials',
        `The user ${JSON.stringify(certificate.username)} is unknown or inactive, or a certificate that was shown dates from an earlier user of that name.`,
      );
    }
    const hash = hashToken(command.token);
    const chain = view.state.tokensByHash.get(hash)?.token.certificateChain;
    const holder = chain === undefined ? undefined : authenticator.holderOf?.(chain);
    const validGrant = () => {
      if (chain !== undefined && holder?.isWithdrawn?.() !== false) return undefined;
      const grant = view.state.tokensByHash.get(hash);
      return grant?.user.status === 'active' && grant.token.expiresAt > view.now() ? grant : undefined;
    };
    if (validGrant() !== undefined) {
      const session = await authenticator.sessions.next();
      const grant = validGrant();
      if (grant !== undefined)
        return logIn(view, client, grant.user, session, {
          token: grant.token,
          ...(holder && { certificate: holder }),
        });
    }
    // Only failures queue: a token cannot be guessed, so a good one need not wait behind bad ones.
    await authenticator.throttle.attempt(client.host, async () => {
      checkConnected(client);
      return false;
    });
    view.logger.warn({ address: client.peer.address }, 'Refused a token.');
    const hint = lineBreakHint('token', command.token);
    throw new BrokerError(
      'invalidToken',
      `The token is unknown or has expired, or its user is inactive.${hint}`,
    );
  }),

  logout: immediate('anyUser', ({ client }) => client.logOut()),

  // Expired tokens are listed until the user creates another, as Iggy's are until it cleans up.
  getTokens: immediate('anyUser', ({ client }) =>
    [...userOf(client).tokens.values()].map(({ name, expiresAt }) => ({ name, expiresAt })),
  ),

  createToken: exclusive('anyUser', async ({ view, client, command: { name, expiry } }, commit) => {
    const user = userOf(client);
    const createdAt = view.now();
    const others = liveTokens(user, createdAt);
    checkText(name, ['token name', 3, 30, 'invalidTokenName']);
    if (others.some((token) => token.name === name)) {
      throw new BrokerError('tokenAlreadyExists', `A token named ${JSON.stringify(name)} already exists.`);
    }
    checkCount(others.length + 1, Limits.tokensPerUser, 'tokens for a user', 'tokensLimitReached');
    const isEndless = expiry === 0 || !Number.isSafeInteger(createdAt + expiry);
    const secret = randomBytes(TOKEN_BYTES).toString('hex');
    const proof = isLoginTokenName(name) ? client.proof : undefined;
    const parent = proof?.token;
    const certificateChain = proof?.certificate?.chain;
    const token = {
      name,
      hash: hashToken(secret),
      expiresAt: Math.min(isEndless ? Infinity : createdAt + expiry, parent?.expiresAt ?? Infinity),
      ...(parent && { parentHash: parent.hash }),
      ...(certificateChain && { certificateChain }),
    };
    await commit({ type: 'createToken', userId: user.id, token, createdAt });
    return secret;
  }),

  deleteToken: exclusive('anyUser', async ({ client, command: { name } }, commit) => {
    const user = userOf(client);
    if (!user.tokens.has(name)) missing('resourceNotFound', 'token', name);
    await commit({ type: 'deleteToken', userId: user.id, name });
  }),
});
