/** The folder that `galgo certs` keeps. Only its revocation list is ever replaced. */
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Identity, identityAsPem, readCertificates } from '../../base/pem.js';
import { DAY_MS } from '../../config/quantities.js';
import type { CertifiedUser } from '../service.js';
import {
  createAuthority,
  endMsOf,
  isForClients,
  issueClient,
  issueNode,
  issueServer,
  type Revocation,
  writeRevocations,
} from './authority.js';
import { canonicalSerial, readCertificateFile, readIdentityFiles } from './files.js';
import { readRevocations } from './revocations.js';
import { LOCAL_HOSTS } from './trust.js';

const AUTHORITY_MS = 3650 * DAY_MS;
const REVOKED_FILE = 'revoked.pem';

const filesIn = (folder: string) => ({
  certFile: join(folder, 'cert.pem'),
  keyFile: join(folder, 'key.pem'),
});

function refuseUnlessEmpty(folder: string): void {
  if (!existsSync(folder) || readdirSync(folder).length === 0) return;
  throw new Error(`${folder} is not empty, and nothing is overwritten. Choose another folder.`);
}

function save(folder: string, identity: Identity) {
  const files = filesIn(folder);
  const { cert, key } = identityAsPem(identity);
  mkdirSync(folder, { recursive: true });
  writeFileSync(files.keyFile, key, { flag: 'wx', mode: 0o600 });
  writeFileSync(files.certFile, cert, { flag: 'wx' });
  return files;
}

function authorityIn(directory: string): Identity {
  const { certFile, keyFile } = filesIn(join(directory, 'ca'));
  if (!existsSync(certFile))
    throw new Error(`There is no authority in ${directory}. Run galgo certs generate.`);
  return readIdentityFiles(certFile, keyFile);
}

export async function generate(
  directory: string,
  hosts: readonly string[],
  user: CertifiedUser,
  expiresAt: Date,
) {
  refuseUnlessEmpty(directory);
  const authority = await createAuthority(new Date(Math.max(Date.now() + AUTHORITY_MS, expiresAt.getTime())));
  const server = await issueServer([...new Set([...LOCAL_HOSTS, ...hosts])], expiresAt, authority);
  const client = await issueClient(user, expiresAt, authority);
  const caFile = save(join(directory, 'ca'), authority).certFile;
  const revokedFile = join(directory, REVOKED_FILE);
  writeFileSync(revokedFile, await writeRevocations([], authority), { flag: 'wx' });
  return {
    caFile,
    revokedFile,
    server: save(join(directory, 'server'), server),
    client: save(join(directory, 'client'), client),
  };
}

/** Without a `folder`, it goes to one named by its serial number: users' names never become paths. */
export function issue(directory: string, user: CertifiedUser, expiresAt: Date, folder?: string) {
  return issueIn(directory, 'clients', folder, (authority) => issueClient(user, expiresAt, authority));
}

export function issueForNode(directory: string, hosts: readonly string[], expiresAt: Date, folder?: string) {
  return issueIn(directory, 'nodes', folder, (authority) => issueNode(hosts, expiresAt, authority));
}

async function issueIn(
  directory: string,
  holders: string,
  folder: string | undefined,
  sign: (authority: Identity) => Promise<Identity>,
) {
  const authority = authorityIn(directory);
  if (endMsOf(authority) < Date.now()) {
    throw new Error(
      `The authority in ${directory} has expired. Run galgo certs generate with another --directory.`,
    );
  }
  const identity = await sign(authority);
  const serial = canonicalSerial(identity.chain[0]?.serialNumber ?? '');
  const target = folder ?? join(directory, holders, serial);
  refuseUnlessEmpty(target);
  return { serial, ...save(target, identity) };
}

export async function revoke(directory: string, certFile: string) {
  const authority = authorityIn(directory);
  const [certificate] = readCertificates(readCertificateFile(certFile), certFile);
  if (!authority.chain.some(({ publicKey }) => certificate.verify(publicKey)) || certificate.ca) {
    throw new Error(`${certFile} was not issued by the authority in ${directory}.`);
  }
  if (!isForClients(certificate)) {
    throw new Error(`${certFile} is no client's certificate, and only those are checked for revocation.`);
  }
  const revokedFile = join(directory, REVOKED_FILE);
  const { serialNumber } = certificate;
  // The draft is also the lock: two revocations at once would otherwise lose one.
  const draft = `${revokedFile}.new`;
  if (existsSync(draft)) throw new Error(`Another revocation is under way. If none is, delete ${draft}.`);
  writeFileSync(draft, '', { flag: 'wx' });
  try {
    const lists = readRevocations(readCertificateFile(revokedFile), revokedFile);
    const own = lists.filter((list) => list.namesIssuerOf(certificate));
    const others = lists.filter((list) => !own.includes(list)).map((list) => list.toPem());
    const entries: Revocation[] = own.flatMap((list) => list.entries);
    if (!own.some((list) => list.lists(certificate)))
      entries.push({ serialNumber, revocationDate: new Date() });
    writeFileSync(draft, [await writeRevocations(entries, authority), ...others].join(''), { flush: true });
    renameSync(draft, revokedFile);
  } catch (error) {
    rmSync(draft, { force: true });
    throw error;
  }
  return { serial: canonicalSerial(serialNumber), revokedFile };
}
