import { existsSync, statSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { CATALOG_DIRECTORY, ENTRIES_DIRECTORY, FORMAT_FILE, openDataDirectory } from '../data-directory.js';
import type { Disk } from '../disk.js';
import { diskError, LogError } from '../errors.js';
import { ignore, readWholeFile } from '../files.js';
import { LogStore } from '../log-store.js';
import { nodeDisk } from '../node-disk.js';
import { listPartitionFiles, PartitionFiles, segmentsAmong } from '../partition-files.js';
import { decodeSideFile } from '../side-file.js';
import { type Finding, handle, type Inspection, type Totals } from './findings.js';
import { checkJournal } from './journals.js';
import { keepCopy } from './keep-copy.js';
import { checkSegments } from './segments.js';

export interface FsckOptions {
  readonly repair: boolean;
  onFinding(finding: Finding): void;
}

/** Reads every byte that a stopped broker or a `MessageLog` keeps. Without `repair` it changes none. */
export async function fsck(path: string, { repair, onFinding }: FsckOptions): Promise<Totals> {
  const root = resolve(path);
  if (!existsSync(join(root, FORMAT_FILE))) {
    throw new LogError('FOREIGN', `${root} is not a data directory: it has no ${FORMAT_FILE} file.`, {
      file: root,
    });
  }
  const lock = await openDataDirectory(root, ignore);
  const limits = { maxOpenFiles: 16, indexCacheBytes: 0, maxStoredOffsets: 0 };
  const store = new LogStore({ disk: nodeDisk, report: ignore, now: () => 0, ...limits });
  const totals = { partitions: 0, segments: 0, messages: 0, bytes: 0 };
  const inspection = { store, repairs: repair, totals, found: onFinding };
  try {
    const partitions = ['streams', 'topics', 'partitions'].reduce(
      (parents, level) => parents.flatMap((parent) => numberedDirectories(store.disk, join(parent, level))),
      [root],
    );
    const catalog = join(root, CATALOG_DIRECTORY, 'journal');
    if (existsSync(catalog)) {
      await carryingOn(inspection, catalog, checkJournal(inspection, catalog, 'catalog'));
    } else if (partitions.length > 0) {
      const remedy = 'Restore the data directory from a backup.';
      onFinding({ state: 'damaged', file: catalog, problem: 'The catalog is missing.', remedy });
    }
    for (const directory of [...partitions, join(root, ENTRIES_DIRECTORY)]) {
      await carryingOn(inspection, directory, checkPartition(inspection, directory));
    }
    return totals;
  } finally {
    await lock.close();
  }
}

/** A file that cannot be read or repaired is a finding, and the rest is still checked. */
async function carryingOn(inspection: Inspection, file: string, check: Promise<void>): Promise<void> {
  try {
    await check;
  } catch (error) {
    const problem = diskError(error, inspection.repairs ? 'repair' : 'check', file).message;
    inspection.found({ state: 'damaged', file, problem, remedy: 'Remove the cause and run this again.' });
  }
}

function numberedDirectories(disk: Disk, parent: string): string[] {
  if (disk.sizeOf(parent) === undefined) return [];
  return (
    disk
      .list(parent)
      .filter(({ name }) => /^\d+$/.test(name))
      .sort((left, right) => Number(left.name) - Number(right.name))
      .map(({ name }) => join(parent, name))
      // Unlike the listing, this follows a link to another volume.
      .filter((path) => statSync(path, { throwIfNoEntry: false })?.isDirectory())
  );
}

async function checkPartition(inspection: Inspection, directory: string): Promise<void> {
  const { disk } = inspection.store;
  const all = listPartitionFiles(disk, directory).filter((file) => !file.isTemporary);
  if (all.length === 0) return;
  inspection.totals.partitions += 1;
  // Earlier incarnations have been deleted, and the next start removes their files.
  const incarnation = all.reduce((newest, file) => Math.max(newest, file.incarnation), 0);
  const files = all.filter((file) => file.incarnation === incarnation);
  await checkSegments(
    inspection,
    new PartitionFiles(disk, directory, incarnation),
    segmentsAmong(disk, files),
  );
  for (const { path, kind } of files) {
    if (kind === 'journal') await checkJournal(inspection, path, 'offsets');
    if (kind === 'side') await checkSideFile(inspection, path);
  }
}

async function checkSideFile(inspection: Inspection, file: string): Promise<void> {
  const { disk } = inspection.store;
  if (decodeSideFile(readWholeFile(disk, file) ?? Buffer.alloc(0))) return;
  await handle(inspection, {
    state: 'damaged',
    file,
    problem: 'It fails its checksum.',
    advice: 'The broker ignores it, and a repair sets it aside.',
    async repair() {
      const copy = await keepCopy(disk, file);
      await disk.remove(file);
      return `Set it aside as ${basename(copy)}.`;
    },
  });
}
