import type { X509Certificate } from 'node:crypto';
import type { Logger } from '../../base/logger.js';
import { type Identity, readCertificates } from '../../base/pem.js';
import type { Config } from '../../config/config.js';
import { ConfigError } from '../../config/config-error.js';
import { DAY_MS } from '../../config/quantities.js';
import { lazy } from '../lazy.js';
import type { CertifiedUser } from '../service.js';
import { splitChain } from './chain.js';
import { readCertificateFile, readIdentityFiles } from './files.js';
import { type ClientPolicy, Holder } from './holder.js';

export const LOCAL_HOSTS = ['localhost', '127.0.0.1', '::1'];
const SELF_SIGNED_MS = 3650 * DAY_MS;
const EXPIRY_CHECK_MS = 60_000;
const MIN_WARNING_GAP_MS = 100;

const loadRevocations = lazy(() => import('./revocations.js'));

interface Files extends ClientPolicy {
  readonly identity: Identity | undefined;
}

/** What another thread's `Trust` is made from. It can be cloned. */
export interface TrustCopy {
  readonly identity: Identity;
  readonly clientAuthorities: readonly X509Certificate[];
  /** In DER. */
  readonly revocations: readonly Uint8Array[];
}

/** A client whose certificate, if it showed one, was signed by one of the client authorities. */
export interface Visitor {
  readonly address: string;
  readonly certificate: X509Certificate | undefined;
  /** What else it showed. */
  readonly intermediates?: readonly X509Certificate[];
  drop(): void;
}

async function readFiles(config: Config['tls']): Promise<Files> {
  const { certFile, keyFile, clientCaFile, revokedFile, requireRevocationLists } = config;
  if ((certFile === undefined) !== (keyFile === undefined)) {
    throw new ConfigError('tls.cert_file and tls.key_file go together.');
  }
  if (!clientCaFile && (revokedFile || config.requireClientCertificate)) {
    throw new ConfigError('tls.revoked_file and tls.require_client_certificate need tls.client_ca_file.');
  }
  if (requireRevocationLists && !revokedFile) {
    throw new ConfigError('tls.require_revocation_lists needs tls.revoked_file.');
  }
  const revocations = revokedFile
    ? (await loadRevocations()).readRevocations(readCertificateFile(revokedFile), revokedFile)
    : [];
  return {
    identity: certFile && keyFile ? readIdentityFiles(certFile, keyFile) : undefined,
    clientAuthorities: clientCaFile ? readCertificates(readCertificateFile(clientCaFile), clientCaFile) : [],
    revocations,
    requireRevocationLists,
  };
}

async function filesOf(copy: TrustCopy, { requireRevocationLists }: Config['tls']): Promise<Files> {
  const revocations = await Promise.all(
    copy.revocations.map(async (der) => new (await loadRevocations()).RevocationList(new Uint8Array(der))),
  );
  return { ...copy, revocations, requireRevocationLists };
}

/** Who the broker says it is, and whose certificates it takes, on every transport. */
export class Trust {
  readonly #config: Config['tls'];
  readonly #logger: Logger;
  readonly #holders = new Map<Visitor, Holder>();
  readonly #followers: (() => Promise<void>)[] = [];
  readonly #expiryTimer = setInterval(() => this.#dropRefused(), EXPIRY_CHECK_MS).unref();
  readonly #selfSigned = lazy(async () => {
    const { issueServer } = await import('./authority.js');
    return issueServer(LOCAL_HOSTS, new Date(Date.now() + SELF_SIGNED_MS));
  });
  #files: Files;
  #warnedAtMs = -Infinity;

  private constructor(config: Config['tls'], logger: Logger, files: Files) {
    this.#config = config;
    this.#logger = logger;
    this.#files = files;
  }

  static async open(config: Config['tls'], logger: Logger): Promise<Trust> {
    const trust = new Trust(config, logger, await readFiles(config));
    trust.#warnOfLists();
    return trust;
  }

  /** For another thread, which reads no file: it could find them changed. */
  static async from(copy: TrustCopy, config: Config['tls'], logger: Logger): Promise<Trust> {
    return new Trust(config, logger, await filesOf(copy, config));
  }

  async copy(): Promise<TrustCopy> {
    const fallback = await this.identity();
    const { identity = fallback, clientAuthorities, revocations } = this.#files;
    return {
      identity,
      clientAuthorities,
      revocations: revocations.map((list) => new Uint8Array(list.rawData)),
    };
  }

  get clientAuthorities(): readonly X509Certificate[] {
    return this.#files.clientAuthorities;
  }

  async identity(): Promise<Identity> {
    return this.#files.identity ?? this.#selfSigned();
  }

  onReload(follow: () => Promise<void>): void {
    this.#followers.push(follow);
  }

  /** If a file cannot be read, this throws and nothing changes. */
  async reload(): Promise<void> {
    this.#files = await readFiles(this.#config);
    this.#warnOfLists();
    await this.#enforce();
  }

  /** Takes on what another thread has reloaded. */
  async adopt(copy: TrustCopy): Promise<void> {
    this.#files = await filesOf(copy, this.#config);
    await this.#enforce();
  }

  async #enforce(): Promise<void> {
    this.#dropRefused();
    for (const follow of this.#followers) await follow();
  }

  /** Drops a visitor that is refused, now or later, until it `left`. */
  admit(visitor: Visitor): { readonly certificate: CertifiedUser | undefined } | undefined {
    const { certificate, intermediates = [] } = visitor;
    const holder = certificate && new Holder(certificate, intermediates, () => this.#files);
    const lacksOne = !holder && this.#config.requireClientCertificate;
    const objection = lacksOne ? 'it showed no certificate.' : holder?.objection();
    if (objection) {
      this.refuse(visitor, objection);
      return undefined;
    }
    if (holder) this.#holders.set(visitor, holder);
    return { certificate: holder };
  }

  /** From the `chain` of one that was admitted earlier, perhaps before a restart. */
  holderOf(chain: string): CertifiedUser | undefined {
    const [certificate, ...intermediates] = splitChain(Buffer.from(chain, 'base64'));
    return certificate && new Holder(certificate, intermediates, () => this.#files);
  }

  left(visitor: Visitor): void {
    this.#holders.delete(visitor);
  }

  /** Warnings are rationed, as any client can cause them. */
  refuse(visitor: Visitor, reason: string): void {
    const isRationed = performance.now() - this.#warnedAtMs < MIN_WARNING_GAP_MS;
    if (!isRationed) this.#warnedAtMs = performance.now();
    this.#logger[isRationed ? 'debug' : 'warn'](
      { client: visitor.address },
      `Closing a connection: ${reason}`,
    );
    this.left(visitor);
    visitor.drop();
  }

  close(): void {
    clearInterval(this.#expiryTimer);
  }

  #warnOfLists(): void {
    for (const { issuer } of this.#files.revocations.filter((list) => !list.isCurrent)) {
      const effect = this.#config.requireRevocationLists
        ? 'Its clients are refused.'
        : 'It is still applied.';
      this.#logger.warn({ issuer }, `A revocation list in tls.revoked_file is out of date. ${effect}`);
    }
  }

  #dropRefused(): void {
    for (const [visitor, holder] of this.#holders) {
      const objection = holder.objection();
      if (objection) this.refuse(visitor, objection);
    }
  }
}
