import { createHash } from 'node:crypto';
import type { UserEntry } from '../catalog/state.js';
import type { CertifiedUser } from '../service.js';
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

type Judge = Pick<CoordinatorView, 'state' | 'now'>;

/** False once the user's logins, or the token or certificate behind this one, have ended. */
function isInForce(
  { state, now }: Judge,
  { user, loginEpoch, proof: { token, certificate } }: Grant,
): boolean {
  if (state.users.get(user.id) !== user || user.loginEpoch !== loginEpoch) return false;
  if (token !== undefined && (!state.tokensByHash.has(token.hash) || token.expiresAt <= now())) return false;
  return !certificate?.isWithdrawn?.();
}

/** Logs `client` in, if the grant is still in force. */
export function resumeGrant(view: Judge, client: Client, grant: Grant): void {
  client.logOut();
  if (isInForce(view, grant)) client.logIn(grant.user, grant.proof);
}

/** A grant on its way to another node. */
export interface PortableGrant {
  readonly userId: number;
  /** Each password has its own, so a node that has missed a change of it vouches for nothing. */
  readonly passwordMark: string;
  readonly tokenHash: string | undefined;
  readonly certificateChain: string | undefined;
}

const markOf = ({ createdAt, password }: UserEntry) =>
  createHash('sha256')
    .update(JSON.stringify([createdAt, password.salt]))
    .digest('base64');

/** Takes grants from one node of a cluster to another. Each end leaves out those that it holds to have ended. */
export class GrantCarrier {
  readonly #view: Judge;
  readonly #holderOf: ((chain: string) => CertifiedUser | undefined) | undefined;

  constructor(view: Judge, holderOf: ((chain: string) => CertifiedUser | undefined) | undefined) {
    this.#view = view;
    this.#holderOf = holderOf;
  }

  pack(grant: Grant): PortableGrant | undefined {
    const { user, proof } = grant;
    if (!isInForce(this.#view, grant) || (proof.certificate && !proof.certificate.chain)) return undefined;
    return {
      userId: user.id,
      passwordMark: markOf(user),
      tokenHash: proof.token?.hash,
      certificateChain: proof.certificate?.chain,
    };
  }

  unpack({ userId, passwordMark, tokenHash, certificateChain }: PortableGrant): Grant | undefined {
    const { users, tokensByHash } = this.#view.state;
    const user = users.get(userId);
    if (user?.status !== 'active' || markOf(user) !== passwordMark) return undefined;
    const token = tokenHash ? tokensByHash.get(tokenHash)?.token : undefined;
    const certificate = certificateChain ? this.#holderOf?.(certificateChain) : undefined;
    if ((tokenHash && !token) || (certificateChain && !certificate)) return undefined;
    return {
      user,
      loginEpoch: user.loginEpoch,
      proof: { ...(token && { token }), ...(certificate && { certificate }) },
    };
  }
}
