import { existsSync, mkdirSync, statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { ignore, systemCode } from '../base/errors.js';
import { type DirectoryLock, lockDirectory } from './directory-lock.js';
import type { Disk, Report } from './disk.js';
import { diskError, LogError } from './errors.js';
import { readWholeFile, replaceFile } from './files.js';
import { FORMAT_FILE, FORMAT_VERSION, parseFormat } from './format-gate.js';
import { nodeDisk } from './node-disk.js';

export { FORMAT_FILE, FORMAT_VERSION };

export const CATALOG_DIRECTORY = 'catalog';
/** Where a `MessageLog` keeps its one partition. */
export const ENTRIES_DIRECTORY = 'entries';
/** Exists while the directory belongs to a cluster. No backup holds it. */
export const CLUSTER_DIRECTORY = 'cluster';
/** Exists once archiving has been on. */
export const ARCHIVING_DIRECTORY = 'archiving';
/** A restore's last step renames it to `FORMAT_FILE`. */
export const UNFINISHED_RESTORE_FILE = 'restore-unfinished';
/** Without a format file, these mean an Iggy server's data, or part of a backup. */
const DATA_NAMES = new Set(['streams', 'state', 'metadata', 'info.json']);

/**
 * Makes the directory if need be, checks its format, and locks it until `close` or the end of the process.
 * One of an earlier format stays so until its `FormatGate` is raised.
 */
export async function openDataDirectory(path: string, report: Report): Promise<DirectoryLock> {
  const root = resolve(path);
  let lock: DirectoryLock | undefined;
  try {
    const firstMade = mkdirSync(root, { recursive: true, mode: 0o700 });
    // Before the lock, so that a directory which is refused is left untouched.
    checkFormat(root);
    lock = await lockDirectory(root, report);
    if (!checkFormat(root)) {
      await replaceFile(nodeDisk, join(root, FORMAT_FILE), Buffer.from(`${FORMAT_VERSION}\n`));
      await nodeDisk.syncDirectory(root);
    }
    for (let made = root; firstMade !== undefined && made.length >= firstMade.length; made = dirname(made)) {
      // A parent may be ours to write in and not to read.
      await nodeDisk.syncDirectory(dirname(made)).catch(ignore);
    }
    return lock;
  } catch (error) {
    await lock?.close();
    throw diskError(error, 'use the data directory', root);
  }
}

export function checkIsDataDirectory(root: string): void {
  const isMarked = [FORMAT_FILE, UNFINISHED_RESTORE_FILE].some((name) => existsSync(join(root, name)));
  if (isMarked && checkFormat(root)) return;
  throw new LogError('FOREIGN', `${root} is not a data directory: it has no ${FORMAT_FILE} file.`, {
    file: root,
  });
}

/** False if the directory is new. */
function checkFormat(root: string): boolean {
  const file = join(root, FORMAT_FILE);
  const bytes = readWholeFile(nodeDisk, file);
  if (bytes === undefined) {
    if (nodeDisk.sizeOf(join(root, UNFINISHED_RESTORE_FILE)) !== undefined) {
      throw new LogError('DAMAGED', `A restore to ${root} has not finished. Run it again.`, { file: root });
    }
    const found = nodeDisk.list(root).find(({ name }) => DATA_NAMES.has(name));
    if (found === undefined) return false;
    const message = `${root} holds "${found.name}" but no ${FORMAT_FILE} file, so it is not Galgo's (an Iggy server's files cannot be read). Choose another directory.`;
    throw new LogError('FOREIGN', message, { file: root });
  }
  parseFormat(bytes, root);
  return true;
}

function resourceDirectory(root: string, streamId: number, topicId?: number): string {
  const stream = join(root, 'streams', String(streamId));
  return topicId === undefined ? stream : join(stream, 'topics', String(topicId));
}

export function partitionDirectory(
  root: string,
  streamId: number,
  topicId: number,
  partitionId: number,
): string {
  return join(resourceDirectory(root, streamId, topicId), 'partitions', String(partitionId));
}

/** In order of their ids. A broker may be deleting them meanwhile. */
export function listPartitionDirectories(disk: Disk, root: string): string[] {
  return ['streams', 'topics', 'partitions'].reduce(
    (parents, level) => parents.flatMap((parent) => numberedDirectories(disk, join(parent, level))),
    [root],
  );
}

function numberedDirectories(disk: Disk, parent: string): string[] {
  try {
    return (
      disk
        .list(parent)
        .filter(({ name }) => /^\d+$/.test(name))
        .sort((left, right) => Number(left.name) - Number(right.name))
        .map(({ name }) => join(parent, name))
        // Unlike the listing, this follows a link to another volume.
        .filter((path) => statSync(path, { throwIfNoEntry: false })?.isDirectory())
    );
  } catch (error) {
    if (systemCode(error) === 'ENOENT') return [];
    throw error;
  }
}

export interface PartitionIds {
  readonly streamId: number;
  readonly topicId: number;
  readonly partitionId: number;
  readonly incarnation: number;
}

/** No two partitions of one broker ever share it. */
export function partitionKey({ streamId, topicId, partitionId, incarnation }: PartitionIds): string {
  return `${streamId}.${topicId}.${partitionId}.${incarnation}`;
}

export function parsePartitionKey(key: string): PartitionIds {
  const [streamId = 0, topicId = 0, partitionId = 0, incarnation = 0] = key.split('.').map(Number);
  return { streamId, topicId, partitionId, incarnation };
}

/** Removes a stream's or topic's directory, durably. Its partitions must be closed. */
export async function removeResourceDirectory(
  disk: Disk,
  root: string,
  streamId: number,
  topicId?: number,
): Promise<void> {
  const path = resourceDirectory(root, streamId, topicId);
  try {
    // If only `path` is missing, an earlier try may have removed it and not synced.
    if (disk.sizeOf(dirname(path)) === undefined) return;
    await disk.remove(path);
    await disk.syncDirectory(dirname(path));
  } catch (error) {
    throw diskError(error, 'remove', path);
  }
}
