/** Makes certificates and revocation lists. Its library is slow to load, so import it only when needed. */
import {
  createPublicKey,
  generateKeyPairSync,
  type KeyObject,
  randomBytes,
  webcrypto,
  X509Certificate,
} from 'node:crypto';
import { isIP } from 'node:net';
import * as x509 from '@peculiar/x509';
import type { Identity } from '../../base/pem.js';
import type { CertifiedUser } from '../service.js';
import { BACKDATE_MS, issueTimeUri } from './issue-time.js';
import { RevocationList } from './revocations.js';

x509.cryptoProvider.set(webcrypto as Crypto);

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
/** A new certificate must also be valid on a machine whose clock is behind. */

interface Draft {
  readonly subject: x509.JsonName;
  readonly extensions: x509.Extension[];
  readonly expiresAt: Date;
}

function signingKey(key: KeyObject): Promise<CryptoKey> {
  const der = new Uint8Array(key.export({ format: 'der', type: 'pkcs8' }));
  return crypto.subtle.importKey('pkcs8', der, ALGORITHM, false, ['sign']);
}

const publicKeyOf = (key: KeyObject) =>
  new x509.PublicKey(new Uint8Array(createPublicKey(key).export({ format: 'der', type: 'spki' })));

const parsed = ({ chain }: Identity) => new x509.X509Certificate(String(chain[0]));

/** Marked as UTF-8, or the library reads quotes, `\` and `#` as escapes. */
const nameOf = (fields: x509.JsonName) =>
  new x509.Name(
    fields.map((field) =>
      Object.fromEntries(
        Object.entries(field).map(([type, values]) => [type, values.map((utf8String) => ({ utf8String }))]),
      ),
    ),
  );

async function sign({ subject, extensions, expiresAt }: Draft, authority?: Identity): Promise<Identity> {
  const { privateKey: key } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const signer = authority?.key ?? key;
  const certificate = await x509.X509CertificateGenerator.create({
    serialNumber: `01${randomBytes(15).toString('hex')}`,
    subject: nameOf(subject),
    issuer: authority ? parsed(authority).subjectName : nameOf(subject),
    notBefore: new Date(Date.now() - BACKDATE_MS),
    notAfter: expiresAt,
    publicKey: publicKeyOf(key),
    signingKey: await signingKey(signer),
    signingAlgorithm: ALGORITHM,
    extensions: [
      ...extensions,
      await x509.SubjectKeyIdentifierExtension.create(publicKeyOf(key)),
      await x509.AuthorityKeyIdentifierExtension.create(publicKeyOf(signer)),
    ],
  });
  return { chain: [new X509Certificate(Buffer.from(certificate.rawData))], key };
}

function usedOnlyFor(...usages: x509.ExtendedKeyUsage[]): x509.Extension[] {
  return [
    new x509.BasicConstraintsExtension(false, undefined, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
    new x509.ExtendedKeyUsageExtension(usages),
  ];
}

export function createAuthority(expiresAt: Date): Promise<Identity> {
  const extensions = [
    new x509.BasicConstraintsExtension(true, 0, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign, true),
  ];
  return sign({
    subject: [{ CN: [`Galgo authority ${randomBytes(4).toString('hex')}`] }],
    extensions,
    expiresAt,
  });
}

function naming(hosts: readonly string[]): x509.Extension {
  const names = hosts.map((value) => ({ type: isIP(value) ? ('ip' as const) : ('dns' as const), value }));
  return new x509.SubjectAlternativeNameExtension(names);
}

/** A node both dials and is dialled. With no common name, its certificate logs no user in. */
export function issueNode(hosts: readonly string[], expiresAt: Date, authority: Identity): Promise<Identity> {
  const { serverAuth, clientAuth } = x509.ExtendedKeyUsage;
  const extensions = [...usedOnlyFor(serverAuth, clientAuth), naming(hosts)];
  return sign({ subject: [{ O: ['Galgo node'] }], extensions, expiresAt }, authority);
}

/** Self-signed if there is no authority. */
export function issueServer(
  hosts: readonly string[],
  expiresAt: Date,
  authority?: Identity,
): Promise<Identity> {
  const extensions = [...usedOnlyFor(x509.ExtendedKeyUsage.serverAuth), naming(hosts)];
  return sign({ subject: [{ CN: ['Galgo broker'] }], extensions, expiresAt }, authority);
}

/** A certificate is refused once its authority has expired, whatever its own dates say. */
export function endMsOf({ chain }: Identity): number {
  return Math.min(...chain.map(({ validTo }) => Date.parse(validTo)));
}

/** One that states no use may serve for any. */
export function isForClients({ keyUsage }: X509Certificate): boolean {
  return keyUsage?.includes(x509.ExtendedKeyUsage.clientAuth) ?? true;
}

/** It ends with its authority, if that is before `wantedEnd`. */
export function issueClient(
  { username, namespace }: CertifiedUser,
  wantedEnd: Date,
  authority: Identity,
): Promise<Identity> {
  const expiresAt = new Date(Math.min(wantedEnd.getTime(), endMsOf(authority)));
  const subject: x509.JsonName = [{ CN: [username] }];
  if (namespace !== undefined) subject.unshift({ OU: [namespace] });
  const extensions = [
    ...usedOnlyFor(x509.ExtendedKeyUsage.clientAuth),
    new x509.SubjectAlternativeNameExtension([{ type: 'url', value: issueTimeUri(Date.now()) }]),
  ];
  return sign({ subject, extensions, expiresAt }, authority);
}

export interface Revocation {
  /** Hexadecimal. */
  readonly serialNumber: string;
  readonly revocationDate: Date;
}

export async function writeRevocations(entries: readonly Revocation[], authority: Identity): Promise<string> {
  const { subjectName, notAfter } = parsed(authority);
  const list = await x509.X509CrlGenerator.create({
    issuer: subjectName,
    nextUpdate: notAfter,
    entries: entries.map(({ serialNumber, revocationDate }) => ({ serialNumber, revocationDate })),
    signingKey: await signingKey(authority.key),
    signingAlgorithm: ALGORITHM,
  });
  return new RevocationList(list.rawData).toPem();
}
