/** What is checked before a node touches its directory. Each refusal names its cause. */
import { randomBytes, scrypt } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { messageOf } from '../base/errors.js';
import { readCertificates } from '../base/pem.js';
import { VERSION } from '../base/version.js';
import type { ClusterConfig } from '../config/cluster.js';
import { ConfigError } from '../config/config-error.js';
import { Catalog } from '../core/catalog/catalog.js';
import { CATALOG_DIRECTORY, listPartitionDirectories } from '../log/data-directory.js';
import type { Keyring } from '../log/keyring.js';
import { nodeDisk } from '../log/node-disk.js';
import { type Board, CLUSTER_VERSION, type SecretCheck } from './log/board.js';
import type { Member } from './member-file.js';

export interface Applicant {
  readonly settings: ClusterConfig;
  readonly root: string;
  readonly keyring: Keyring;
  /** Undefined if the directory belongs to no cluster. */
  readonly member: Member | undefined;
  readonly name: string;
  /** Of its keys in etcd. */
  readonly prefix: string;
}

export async function secretCheckOf(
  { secret, tls }: ClusterConfig,
  salt = randomBytes(16).toString('hex'),
): Promise<SecretCheck> {
  const hash = secret && ((await promisify(scrypt)(secret(), salt, 32)) as Buffer).toString('hex');
  return { salt, hash, usesTls: tls !== undefined };
}

export function authoritiesOf({ tls }: ClusterConfig): string[] {
  try {
    return tls
      ? readCertificates(readFileSync(tls.caFile), tls.caFile).map((each) => each.fingerprint256)
      : [];
  } catch (error) {
    throw new ConfigError(`Cannot use cluster.ca_file: ${messageOf(error)}`);
  }
}

export function checkName({ settings, root, member }: Pick<Applicant, 'settings' | 'root' | 'member'>): void {
  if (member?.node === undefined || member.isFounding) return;
  if (member.clusterName !== settings.name)
    throw new ConfigError(
      `${root} belongs to the cluster "${member.clusterName}", but cluster.name is "${settings.name}".`,
    );
  if (member.node.name !== (settings.nodeName ?? member.node.name)) {
    throw new ConfigError(
      `${root} belongs to the node "${member.node.name}", but cluster.node_name is "${settings.nodeName}". A new node starts with an empty directory.`,
    );
  }
}

/** Against a cluster that etcd holds. */
export async function checkAdmission(applicant: Applicant, board: Board): Promise<void> {
  const { settings, root, member } = applicant;
  const cluster = board.get('cluster');
  if (cluster === undefined) return;
  if (cluster.version > CLUSTER_VERSION) {
    throw new ConfigError(
      `The cluster "${settings.name}" has version ${cluster.version}, and Galgo ${VERSION} knows up to ${CLUSTER_VERSION}. Use a newer Galgo.`,
    );
  }
  if (member && member.clusterId !== cluster.id) {
    throw new ConfigError(
      `${root} belongs to the cluster with the id ${member.clusterId}, but the "${settings.name}" in this etcd has the id ${cluster.id}. Check cluster.etcd, or empty the directory to join that one.`,
    );
  }
  await checkSecret(applicant, board.get('secret'));
  checkKeys(applicant, board);
  if (member === undefined && holdsData(applicant)) {
    throw new ConfigError(
      `${root} holds streams or users of its own, so it cannot join the cluster "${settings.name}", which exists already. Only a cluster's first node keeps its data; the others start with an empty directory.`,
    );
  }
}

async function checkSecret({ settings, prefix }: Applicant, wanted: SecretCheck | undefined): Promise<void> {
  if (wanted === undefined) return;
  const own = await secretCheckOf(settings, wanted.salt);
  const refuse = (cause: string) =>
    new ConfigError(
      `${cause} Give this node what the others have. To change it for all, stop every node and delete the key ${prefix}board/secret from etcd.`,
    );
  if (own.usesTls !== wanted.usesTls)
    throw refuse(
      `The nodes of the cluster "${settings.name}" ${wanted.usesTls ? 'use' : 'do not use'} cluster.cert_file.`,
    );
  if (own.hash !== wanted.hash) throw refuse(`cluster.secret is not that of the cluster "${settings.name}".`);
}

/** Each node reads what any other has encrypted. */
function checkKeys({ settings, keyring, name: ownName }: Applicant, board: Board): void {
  const logKeyId = board.get('snapshot')?.keyId;
  if (logKeyId && !keyring.ids.includes(logKeyId))
    throw keyring.lacking(logKeyId, `The cluster "${settings.name}"`);
  const [ownKeyId] = keyring.ids;
  const authorities = authoritiesOf(settings);
  for (const [name, claim] of board.all('claims')) {
    if (name === ownName) continue;
    const [keyId] = claim.keyIds;
    if (keyId && !keyring.ids.includes(keyId)) throw keyring.lacking(keyId, `The node "${name}"`);
    if (ownKeyId && !claim.keyIds.includes(ownKeyId)) {
      throw new ConfigError(
        `This node encrypts with the key whose id is ${ownKeyId}, which the node "${name}" lacks. Give every node a new key after its old ones before any has it first; to begin encrypting, stop them all.`,
      );
    }
    if (authorities.length > 0 && !claim.authorities.some((each) => authorities.includes(each)))
      throw new ConfigError(`cluster.ca_file has no certificate in common with that of the node "${name}".`);
  }
}

function holdsData({ root, keyring }: Applicant): boolean {
  const { streams, users } = Catalog.peek(nodeDisk, join(root, CATALOG_DIRECTORY), keyring);
  return streams.size > 0 || users.size > 1 || listPartitionDirectories(nodeDisk, root).length > 0;
}
