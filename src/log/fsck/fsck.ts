import { existsSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { ignore } from '../../base/errors.js';
import { LEDGER_STEM } from '../archive-ledger.js';
import {
  CATALOG_DIRECTORY,
  checkIsDataDirectory,
  ENTRIES_DIRECTORY,
  listPartitionDirectories,
  openDataDirectory,
} from '../data-directory.js';
import { EPOCHS_STEM } from '../epoch-list.js';
import { diskError } from '../errors.js';
import { readWholeFile } from '../files.js';
import type { Keyring } from '../keyring.js';
import { GAPS_STEM, markGaps } from '../marks.js';
import { listPartitionFiles, PartitionFiles, segmentsAmong } from '../partition-files.js';
import { readingStore } from '../reading-store.js';
import { decodeSideFile } from '../side-file.js';
import { type Finding, handle, type Inspection, type Totals } from './findings.js';
import { checkJournal } from './journals.js';
import { keepCopy } from './keep-copy.js';
import { checkSegments } from './segments.js';

const JOURNAL_KINDS = new Map<string, 'ledger' | 'epochs'>([
  [LEDGER_STEM, 'ledger'],
  [EPOCHS_STEM, 'epochs'],
]);

export interface FsckOptions {
  readonly repair: boolean;
  /** Records that one of its keys encrypted have their tags checked too. */
  readonly keyring?: Keyring;
  onFinding(finding: Finding): void;
}

/** Reads every byte that a stopped broker or a `MessageLog` keeps. Without `repair` it changes none. */
export async function fsck(path: string, options: FsckOptions): Promise<Totals> {
  const root = resolve(path);
  checkIsDataDirectory(root);
  const lock = await openDataDirectory(root, ignore);
  try {
    return await inspectDirectory(root, options);
  } finally {
    await lock.close();
  }
}

/** As `fsck`, for a caller that holds the lock. */
export async function inspectDirectory(
  root: string,
  { repair, keyring, onFinding }: FsckOptions,
): Promise<Totals> {
  const store = readingStore(ignore, keyring);
  const totals = { partitions: 0, segments: 0, messages: 0, bytes: 0 };
  const inspection = { store, repairs: repair, totals, found: onFinding };
  const partitions = listPartitionDirectories(store.disk, root);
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

async function checkPartition(inspection: Inspection, directory: string): Promise<void> {
  const { disk } = inspection.store;
  const all = listPartitionFiles(disk, directory).filter((file) => !file.isTemporary);
  if (all.length === 0) return;
  inspection.totals.partitions += 1;
  // Earlier incarnations have been deleted, and the next start removes their files.
  const incarnation = all.reduce((newest, file) => Math.max(newest, file.incarnation), 0);
  const files = all.filter((file) => file.incarnation === incarnation);
  const partition = new PartitionFiles(disk, directory, incarnation);
  const hasGaps = await checkSegments(inspection, partition, segmentsAmong(disk, files));
  for (const { path, kind, stem } of files) {
    if (kind === 'journal') await checkJournal(inspection, path, JOURNAL_KINDS.get(stem) ?? 'offsets');
    if (kind === 'side') await checkSideFile(inspection, path);
  }
  if (!hasGaps || partition.hasSideFile(GAPS_STEM)) return;
  await handle(inspection, {
    state: 'damaged',
    file: partition.path(GAPS_STEM, 'side'),
    problem: 'It is missing, so the broker counts compacted messages too.',
    advice: 'A repair writes it again. Nothing is lost.',
    async repair() {
      markGaps(disk, partition);
      await partition.sync();
      return 'Wrote it again.';
    },
  });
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
