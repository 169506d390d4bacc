import type { X509Certificate } from 'node:crypto';
import type { CertifiedUser } from '../service.js';
import { anchorsIn, type Link, linksAbove, MAX_SHOWN_CERTIFICATES, vouchedFor } from './chain.js';
import { issuedAt } from './issue-time.js';
import type { RevocationList } from './revocations.js';

/** Replaced whole when the files are read again. */
export interface ClientPolicy {
  readonly clientAuthorities: readonly X509Certificate[];
  readonly revocations: readonly RevocationList[];
  readonly requireRevocationLists: boolean;
}

/** A verdict is asked for by each HTTP request, and changes by itself only as things expire. */
const VERDICT_MS = 1000;

const hasExpired = ({ validTo }: X509Certificate) => Date.parse(validTo) < Date.now();

/** A client's certificate: the user that it names, and whether it is still good. */
export class Holder implements CertifiedUser {
  /** The common name. */
  readonly username: string;
  /** The organisational unit. */
  readonly namespace: string | undefined;
  readonly issuedAt: number;
  readonly #certificate: X509Certificate;
  readonly #intermediates: readonly X509Certificate[];
  readonly #policy: () => ClientPolicy;
  readonly #isWellNamed: boolean;
  #verdict: { policy: ClientPolicy; links: Link[]; objection: string | undefined; atMs: number } | undefined;

  constructor(
    certificate: X509Certificate,
    intermediates: readonly X509Certificate[],
    policy: () => ClientPolicy,
  ) {
    const { CN, OU } = certificate.toLegacyObject().subject ?? {};
    this.#isWellNamed = typeof CN === 'string' && !Array.isArray(OU);
    this.username = String(CN);
    this.namespace = OU?.toString();
    this.issuedAt = issuedAt(certificate);
    this.#certificate = certificate;
    this.#intermediates = intermediates;
    this.#policy = policy;
  }

  get chain(): string {
    // The rest of what a client shows is its own choice, and may be large.
    const links = this.#verdict?.links;
    const vouching = this.#intermediates.filter(
      (each) => links?.some(({ issuer }) => issuer === each) ?? true,
    );
    return Buffer.concat([this.#certificate, ...vouching].map(({ raw }) => raw)).toString('base64');
  }

  isWithdrawn(): boolean {
    return this.objection() !== undefined;
  }

  /** Why its connections must close, if they must. */
  objection(): string | undefined {
    if (!this.#isWellNamed) return 'its certificate must have one CN, and one OU at most.';
    if (this.#intermediates.length >= MAX_SHOWN_CERTIFICATES) {
      return `it showed more than ${MAX_SHOWN_CERTIFICATES} certificates.`;
    }
    const policy = this.#policy();
    const last = this.#verdict?.policy === policy ? this.#verdict : undefined;
    const atMs = performance.now();
    if (last && atMs - last.atMs < VERDICT_MS) return last.objection;
    // A self-signed certificate may be listed as its own authority.
    const own =
      policy.clientAuthorities.find(({ raw }) => raw.equals(this.#certificate.raw)) ?? this.#certificate;
    const links = last?.links ?? linksAbove(own, this.#intermediates, policy.clientAuthorities);
    this.#verdict = { policy, links, objection: objectionTo(own, links, policy), atMs };
    return this.#verdict.objection;
  }
}

function objectionTo(own: X509Certificate, links: readonly Link[], policy: ClientPolicy): string | undefined {
  const { clientAuthorities, revocations } = policy;
  const revoked = links.find((link) => revocations.some((list) => list.revokes(link, clientAuthorities)));
  if (revoked?.certificate === own) return 'its certificate is revoked.';
  if (revoked) return `an authority above its certificate is revoked (${revoked.certificate.subject}).`;
  if (hasExpired(own)) return 'its certificate has expired.';

  const anchors = anchorsIn(links, clientAuthorities);
  const isInDate = ({ issuer }: Link) => issuer !== undefined && !hasExpired(issuer);
  if (!vouchedFor(links, anchors, isInDate).has(own)) {
    return 'the authority of its certificate has expired, or is not in tls.client_ca_file.';
  }
  if (!policy.requireRevocationLists) return undefined;
  const isCovered = (link: Link) => isInDate(link) && revocations.some((list) => list.covers(link));
  if (vouchedFor(links, anchors, isCovered).has(own)) return undefined;
  return 'tls.revoked_file has no current list from an authority above its certificate.';
}
