import { mkdirSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import pLimit from 'p-limit';
import { ignore } from '../base/errors.js';
import {
  ARCHIVING_DIRECTORY,
  CATALOG_DIRECTORY,
  FORMAT_FILE,
  FORMAT_VERSION,
  UNFINISHED_RESTORE_FILE,
} from '../log/data-directory.js';
import { LOCK_NAME, lockDirectory } from '../log/directory-lock.js';
import { diskError } from '../log/errors.js';
import { readWholeFile, writeNewFile } from '../log/files.js';
import type { Finding } from '../log/fsck/findings.js';
import { inspectDirectory } from '../log/fsck/fsck.js';
import { KEY_LIST_FILE } from '../log/key-list.js';
import { nodeDisk } from '../log/node-disk.js';
import { whyUnfinished } from './backup-folder.js';
import { ArchiveError, isBadCopy } from './errors.js';
import { type MergeChoices, type Merged, mergeSources, type Source } from './merge.js';
import { type Losses, PartitionRestore, type RestoreChoices } from './partition-restore.js';
import { type Summary, summarize } from './summary.js';
import type { Vault } from './vault.js';

const CONCURRENT_PARTITIONS = 4;
/** All that a restore makes, and so all that the next may remove if it was cut short. */
const RESTORED_NAMES = ['streams', CATALOG_DIRECTORY, ARCHIVING_DIRECTORY, KEY_LIST_FILE];
const HARMLESS_NAMES = ['lost+found', '.DS_Store'];

export interface RestoreOptions extends RestoreChoices, MergeChoices {
  readonly root: string;
  readonly vault: Vault;
  /** Needed if the location holds more than one. Those of a cluster's nodes are given together, with commas. */
  readonly id: string | undefined;
  onProgress(fraction: number): void;
}

/** The finished backups and the brokers' archives in a location, oldest first. */
export async function listContents(
  vault: Vault,
  warn: (message: string) => void,
  onUnfinished = warn,
): Promise<Summary[]> {
  const summaries: Summary[] = [];
  for (const home of await vault.homes()) {
    try {
      const manifest = await vault.getManifest(home);
      if (manifest) summaries.push(summarize(home, manifest));
      const why = manifest ? undefined : await whyUnfinished(vault, home);
      if (why) onUnfinished(why);
    } catch (error) {
      if (!isBadCopy(error)) throw error;
      warn(error.message);
    }
  }
  return summaries.sort((left, right) => left.writtenAt.localeCompare(right.writtenAt));
}

/** No broker opens the directory until its last step, which follows the check of every byte. */
export async function restore(options: RestoreOptions): Promise<Summary> {
  const { root } = options;
  checkEmpty(root);
  const sources: Source[] = [];
  for (const id of options.id?.split(',') ?? [undefined])
    sources.push(await read({ ...options, id: id?.trim() }));
  const merged = mergeSources(sources, options);
  const losses: Losses = { messages: 0, damagedFiles: new Set() };
  try {
    mkdirSync(root, { recursive: true, mode: 0o700 });
    const lock = await lockDirectory(root, ignore);
    try {
      checkEmpty(root);
      await fill(options, merged, losses);
    } finally {
      await lock.close();
    }
  } catch (error) {
    throw error instanceof ArchiveError ? error : diskError(error, 'restore to', root);
  }
  const summary = summarize(sources.map(({ home }) => home).join(), merged.manifest, options.isLazy);
  return { ...summary, messages: summary.messages - losses.messages };
}

async function read(options: RestoreOptions): Promise<Source> {
  const { vault } = options;
  const home = await choose(options);
  const manifest = await vault.getManifest(home);
  if (manifest) return { home, manifest };
  throw new ArchiveError(
    'REFUSED',
    (await whyUnfinished(vault, home)) ?? `${vault.store.name} has no ${home}.`,
  );
}

/** It never guesses: the newest may be that of a broker which was restored for a trial. */
async function choose({ vault, id, warn }: RestoreOptions): Promise<string> {
  const homes = await vault.homes();
  if (id !== undefined && homes.includes(id)) return id;
  const unreadable: string[] = [];
  const found = await listContents(vault, (message) => unreadable.push(message), warn);
  const [only] = found;
  if (id === undefined && only && found.length + unreadable.length === 1) return only.id;
  const choices = found.map(({ id, kind, writtenAt }) => `${id} (${kind} of ${writtenAt})`).join(', ');
  const problem = only
    ? `Choose with --id among what ${vault.store.name} holds: ${choices}.`
    : `${vault.store.name} holds no readable archive or finished backup.`;
  throw new ArchiveError('REFUSED', [problem, ...unreadable].join(' '));
}

function checkEmpty(root: string): void {
  const stats = statSync(root, { throwIfNoEntry: false });
  if (stats?.isDirectory() === false) throw new ArchiveError('REFUSED', `${root} is not a directory.`);
  const names = stats ? nodeDisk.list(root).map(({ name }) => name) : [];
  const leftovers = names.includes(UNFINISHED_RESTORE_FILE)
    ? [UNFINISHED_RESTORE_FILE, ...RESTORED_NAMES]
    : [];
  const found = names.find(
    (name) => !LOCK_NAME.test(name) && ![...HARMLESS_NAMES, ...leftovers].includes(name),
  );
  if (found === undefined) return;
  throw new ArchiveError(
    'REFUSED',
    `${root} is not empty: it holds "${found}". A restore overwrites nothing.`,
  );
}

async function fill(options: RestoreOptions, { manifest, sourceOf }: Merged, losses: Losses): Promise<void> {
  const { root, vault } = options;
  const marker = join(root, UNFINISHED_RESTORE_FILE);
  const clear = async () => {
    for (const name of RESTORED_NAMES) await nodeDisk.remove(join(root, name));
  };
  await writeNewFile(nodeDisk, marker, [Buffer.from(`${Math.max(FORMAT_VERSION, manifest.version)}\n`)]);
  await nodeDisk.syncDirectory(root);
  try {
    await clear();
    const failures: unknown[] = [];
    let doneCount = 0;
    await pLimit(CONCURRENT_PARTITIONS).map(manifest.partitions, async (partition) => {
      if (failures.length > 0) return;
      const { home, manifest: origin } = sourceOf(partition);
      const job = new PartitionRestore({ vault, home, partition: partition.key }, root, options, losses);
      await job.run(partition, origin.kind).catch((error) => failures.push(error));
      options.onProgress(++doneCount / manifest.partitions.length);
    });
    if (failures.length > 0) throw failures[0];
    nodeDisk.makeDirectory(join(root, CATALOG_DIRECTORY));
    await writeChecked(join(root, CATALOG_DIRECTORY, 'journal'), manifest.catalog);
    if (manifest.keyIds) await writeChecked(join(root, KEY_LIST_FILE), manifest.keyIds);
    await verify(options, losses.damagedFiles);
  } catch (error) {
    await clear().catch(ignore);
    throw error;
  }
  await nodeDisk.syncDirectory(root);
  nodeDisk.rename(marker, join(root, FORMAT_FILE));
  await nodeDisk.syncDirectory(root);
  await nodeDisk.syncDirectory(dirname(root)).catch(ignore);
}

async function writeChecked(path: string, bytes: Uint8Array): Promise<void> {
  await writeNewFile(nodeDisk, path, [bytes]);
  await nodeDisk.syncDirectory(dirname(path));
  if (!readWholeFile(nodeDisk, path)?.equals(bytes))
    throw new ArchiveError('BAD_COPY', `${path} did not read back as it was written.`);
}

async function verify({ root, warn }: RestoreOptions, knownDamage: ReadonlySet<string>): Promise<void> {
  const findings: Finding[] = [];
  await inspectDirectory(root, { repair: false, onFinding: (finding) => findings.push(finding) });
  for (const { state, file, problem } of findings) {
    if (knownDamage.has(file)) warn(`${file}: ${problem} The backup found it so; see galgo fsck.`);
    else if (state === 'damaged' || file.endsWith('.log'))
      throw new ArchiveError('BAD_COPY', `${file} did not read back as it was written. ${problem}`);
  }
}
