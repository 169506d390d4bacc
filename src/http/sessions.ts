import { createHash, randomBytes, randomUUID } from 'node:crypto';
import type { Grant } from '../core/clients/grant.js';
import { lazy } from '../core/lazy.js';

const loadSigner = lazy(() => import('jose/jwt/sign'));

export const MAX_SESSIONS = 65_536;

export interface Holder {
  readonly userId: number;
  readonly grant: Grant;
  /** That of the certificate it logged in with. The JWT is good only with such a certificate. */
  readonly namespace: string | undefined;
  /** The minor version of the Iggy release whose SDK logged in, if it said. */
  readonly release?: number | undefined;
  /** Given for a renewal. */
  readonly loginId?: string;
}

export interface Session extends Holder {
  readonly digest: string;
  /** The same for all the JWTs that were renewed from one login. */
  readonly loginId: string;
  readonly expiresAtSeconds: number;
}

export interface Identity {
  readonly token: string;
  readonly session: Session;
}

const digestOf = (token: string) => createHash('sha256').update(token).digest('base64');
const hasExpired = (session: Session) => session.expiresAtSeconds * 1000 <= Date.now();

/**
 * The JWTs that are in force. One counts only while it is listed here, so a logout cannot be
 * forgotten, a restart ends them all, and a request costs a hash rather than a signature check.
 */
export class Sessions {
  readonly #key = randomBytes(32);
  readonly #lifetimeMs: number;
  readonly #capacity: number;
  /** Both oldest first. */
  readonly #byDigest = new Map<string, Session>();
  readonly #byUser = new Map<number, Set<Session>>();
  /** A renewal that is being signed at the logout is listed only afterwards. */
  readonly #loggedOut = new WeakSet<Grant>();

  constructor(lifetimeMs: number, capacity = MAX_SESSIONS) {
    this.#lifetimeMs = lifetimeMs;
    this.#capacity = capacity;
  }

  async open({ userId, grant, namespace, release, loginId = randomUUID() }: Holder): Promise<Identity> {
    const { SignJWT } = await loadSigner();
    const expiresAtSeconds = Math.ceil((Date.now() + this.#lifetimeMs) / 1000);
    const token = await new SignJWT({ jti: randomUUID(), sub: String(userId), exp: expiresAtSeconds })
      .setProtectedHeader({ alg: 'HS256', typ: 'JWT' })
      .setIssuedAt()
      .sign(this.#key);
    const session = { digest: digestOf(token), loginId, userId, grant, namespace, release, expiresAtSeconds };
    this.list(session);
    return { token, session };
  }

  find(token: string): Session | undefined {
    const session = this.#byDigest.get(digestOf(token));
    return session && this.isOpen(session) ? session : undefined;
  }

  isOpen(session: Session): boolean {
    return this.#byDigest.has(session.digest) && !hasExpired(session) && !this.#loggedOut.has(session.grant);
  }

  /** Ends one JWT. It may return a promise that this holds everywhere. */
  revoke(session: Session): unknown {
    return this.drop(session.digest);
  }

  /** As `revoke`, for the JWTs that were renewed from the same login too. */
  endLogin({ userId, grant, loginId }: Session): unknown {
    this.#loggedOut.add(grant);
    for (const session of this.#byUser.get(userId) ?? [])
      if (session.loginId === loginId) this.drop(session.digest);
    return undefined;
  }

  protected all(): Session[] {
    return [...this.#byDigest.values()].filter((session) => !hasExpired(session));
  }

  protected list(session: Session): void {
    if (this.#byDigest.has(session.digest)) return;
    this.#makeRoom();
    this.#byDigest.set(session.digest, session);
    this.#byUser.set(session.userId, (this.#byUser.get(session.userId) ?? new Set<Session>()).add(session));
  }

  /** False if it was not listed. */
  protected drop(digest: string): boolean {
    const session = this.#byDigest.get(digest);
    if (session === undefined) return false;
    const ofUser = this.#byUser.get(session.userId);
    ofUser?.delete(session);
    if (ofUser?.size === 0) this.#byUser.delete(session.userId);
    return this.#byDigest.delete(digest);
  }

  /** When full, the user with the most sessions loses one, so nobody can log others out by logging in. */
  #makeRoom(): void {
    for (const session of this.#byDigest.values()) {
      if (!hasExpired(session)) break;
      this.drop(session.digest);
    }
    if (this.#byDigest.size < this.#capacity) return;
    const [oldest] = [...this.#byUser.values()].reduce((most, each) => (each.size > most.size ? each : most));
    if (oldest) this.drop(oldest.digest);
  }
}
