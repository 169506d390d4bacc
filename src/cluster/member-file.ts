/** What a data directory remembers of its place in a cluster, and what that says of its files at a start. */
import { createHash, randomUUID } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { hostname } from 'node:os';
import { dirname, join } from 'node:path';
import { CLUSTER_DIRECTORY, listPartitionDirectories } from '../log/data-directory.js';
import { diskError, LogError } from '../log/errors.js';
import { readWholeFile, replaceFile } from '../log/files.js';
import { nodeDisk } from '../log/node-disk.js';
import type { NodeId } from '../shards/roles.js';
import type { Start, StoredNode } from './state/changes.js';

/** It is stored as JSON: add to it, but never alter it. */
export interface Member {
  readonly clusterId: string;
  readonly clusterName: string;
  /** Undefined until it has joined. */
  readonly node?: Pick<StoredNode, 'name' | 'incarnation'> & { readonly id: NodeId };
  /** Set until etcd is known to have taken the cluster that it founds. */
  readonly isFounding?: boolean;
  /** While it runs, and after it was killed: see `runningMark`. */
  readonly runningAs?: string | undefined;
}

const pathOf = (root: string) => join(root, CLUSTER_DIRECTORY, 'member');
/** Its absence tells of a volume of partitions that is new, or not mounted. */
const witnessOf = (root: string) => join(root, 'streams', 'in-cluster');

export function readMember(root: string): Member | undefined {
  const file = pathOf(root);
  const bytes = readWholeFile(nodeDisk, file);
  if (bytes === undefined) return undefined;
  try {
    // It is ASCII, so this reads whatever an editor has saved it as.
    const member = JSON.parse(bytes.filter((byte) => byte > 0 && byte < 0x80).toString());
    if (typeof member.clusterId === 'string') return member;
  } catch {
    // As if it named no cluster.
  }
  throw new LogError('DAMAGED', `${file} is damaged. Empty ${root}, and the cluster refills the node.`, {
    file,
  });
}

async function write(root: string, file: string, text: string): Promise<void> {
  try {
    nodeDisk.makeDirectory(dirname(file));
    await replaceFile(nodeDisk, file, Buffer.from(`${text}\n`));
    for (const directory of [dirname(file), root]) await nodeDisk.syncDirectory(directory);
  } catch (error) {
    throw diskError(error, 'write', file);
  }
}

export async function writeMember(root: string, member: Member, isRunning = false): Promise<void> {
  if (member.node && nodeDisk.sizeOf(witnessOf(root)) === undefined)
    await write(root, witnessOf(root), member.clusterId);
  await write(
    root,
    pathOf(root),
    JSON.stringify({ ...member, runningAs: isRunning ? runningMark(root) : undefined }),
  );
}

/** Where the system does not tell, every start is taken for one after a boot. */
function bootId(): string {
  try {
    return readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();
  } catch {
    return randomUUID();
  }
}

const digest = (...parts: unknown[]) => createHash('sha256').update(parts.join()).digest('hex').slice(0, 32);

/** It stays the same while the system's cache of this very directory, and not of a copy, does. */
function runningMark(root: string): string {
  // Nothing changes this file while the node runs, and a copy of it has another time of change.
  const { dev, ino, ctimeMs } = statSync(witnessOf(root));
  return digest(bootId(), dev, ino, ctimeMs);
}

/** Whoever has locked a directory knows that an earlier process with the same place has ended. */
export function placeOf(root: string): string {
  return digest(bootId(), hostname(), root);
}

/** `known` is the node as the cluster last saw it. */
export function startOf(root: string, { node, runningAs }: Member, known: StoredNode): Start {
  if (node === undefined) return 'wiped';
  if (nodeDisk.sizeOf(witnessOf(root)) === undefined)
    return listPartitionDirectories(nodeDisk, root).length === 0 ? 'wiped' : 'rebooted';
  // The node has run since on other files, so these are an old copy.
  if (node.incarnation < known.incarnation) return 'rebooted';
  if (runningAs === undefined) return 'clean';
  return runningAs === runningMark(root) ? 'restarted' : 'rebooted';
}
