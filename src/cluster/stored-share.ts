/** Reads, from outside a node that may be running, which partitions it has in sync. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CatalogState } from '../core/catalog/state.js';
import { CLUSTER_DIRECTORY, partitionKey } from '../log/data-directory.js';
import { diskError } from '../log/errors.js';
import { journalDamage, parseJournal } from '../log/journal-format.js';
import type { Keyring } from '../log/keyring.js';
import { type Entry, type LogSnapshot, unseal } from './log/entries.js';
import { readMember } from './member-file.js';
import { ClusterState } from './state/cluster-state.js';

export interface StoredShare {
  readonly cluster: string;
  /** The catalog's. */
  readonly commit: number;
  /** By `partitionKey`. */
  readonly held: string[];
  readonly lacking: string[];
}

function replay(path: string, keyring: Keyring) {
  const { entries, damage } = parseJournal(readFileSync(path), path);
  const [first, ...later] = entries;
  if (first === undefined || damage.length > 0) throw journalDamage(path, damage[0] ?? 0);
  const snapshot = unseal<LogSnapshot>(first, keyring);
  const catalog = new CatalogState(snapshot.catalog);
  const state = new ClusterState();
  state.restore(snapshot.state);
  for (const entry of later.map((sealed) => unseal<Entry>(sealed, keyring))) {
    if (entry.number <= snapshot.number) continue;
    if (entry.catalog) catalog.apply(entry.catalog.change);
    state.apply(entry.changes, entry.number);
  }
  return { catalog, state };
}

/** Undefined if the directory belongs to no cluster. */
export function readShare(root: string, keyring: Keyring): StoredShare | undefined {
  const member = readMember(root);
  if (member?.node === undefined) return undefined;
  const path = join(root, CLUSTER_DIRECTORY, 'log');
  try {
    const { catalog, state } = replay(path, keyring);
    const share: StoredShare = { cluster: member.clusterId, commit: catalog.commit, held: [], lacking: [] };
    for (const { streamId, id: topicId, partitions } of catalog.streams
      .all()
      .flatMap(({ topics }) => topics.all())) {
      for (const [partitionId, { incarnation }] of partitions.entries()) {
        const ids = { streamId, topicId, partitionId };
        const isInSync = state.leadershipOf(ids).inSync.includes(member.node.id);
        (isInSync ? share.held : share.lacking).push(partitionKey({ ...ids, incarnation }));
      }
    }
    return share;
  } catch (error) {
    throw diskError(error, 'read', path);
  }
}
