import { dirname, join } from 'node:path';
import { BoundedMap } from '../base/bounded-map.js';
import { ignore, systemCode } from '../base/errors.js';
import type { Disk } from './disk.js';
import { LogError } from './errors.js';
import { readWholeFile } from './files.js';
import { decodeCheckpoint } from './index-format.js';

const FILE_NAME = /^([\w-]+)\.(\d+)\.(log|pending\.log|rewrite|index|journal|side)(\.tmp)?$/;
const PARTITION_PATH = /streams[\\/]\d+[\\/]topics[\\/]\d+[\\/]partitions[\\/]\d+$/;
const PARTITION_PATH_LEVELS = 6;
const REWRITE_STEM = /^(\d{20})-(\d{20})$/;
const OFFSET_DIGITS = 20;
const MAX_REMEMBERED_TOPICS = 4096;

export const newReachableTopics = () => new BoundedMap<string, true>(MAX_REMEMBERED_TOPICS);

export type FileKind = 'log' | 'pending.log' | 'rewrite' | 'index' | 'journal' | 'side';

export interface PartitionFile {
  readonly path: string;
  readonly stem: string;
  readonly incarnation: number;
  readonly kind: FileKind;
  readonly isTemporary: boolean;
}

export interface SegmentName {
  readonly firstOffset: number;
  readonly isPending: boolean;
  /** Only its index is left. */
  readonly isLost?: boolean;
  /** Set while it still has the name of a rewrite, and stands for every segment up to this offset. */
  readonly rewriteEnd?: number | undefined;
}

/** Ours alone: whatever else lies in the directory is neither read nor removed. */
export function listPartitionFiles(disk: Disk, directory: string): PartitionFile[] {
  if (disk.sizeOf(directory) === undefined) return [];
  return disk.list(directory).flatMap(({ name, isDirectory }) => {
    const [, stem, incarnation, kind, temporary] = FILE_NAME.exec(name) ?? [];
    if (stem === undefined || isDirectory) return [];
    const path = join(directory, name);
    return { path, stem, incarnation: Number(incarnation), kind: kind as FileKind, isTemporary: !!temporary };
  });
}

export function segmentStem(firstOffset: number): string {
  return String(firstOffset).padStart(OFFSET_DIGITS, '0');
}

/** Oldest first. A backup taken during a rename may hold both names, and then the final one counts. */
export function segmentsAmong(disk: Disk, files: readonly PartitionFile[]): SegmentName[] {
  const names = new Map<number, SegmentName>();
  const indexes = new Map<number, string>();
  let lastFinalOffset = -1;
  for (const { path, stem, kind, isTemporary } of files) {
    const firstOffset = Number(stem);
    if (isTemporary || !Number.isSafeInteger(firstOffset) || stem !== segmentStem(firstOffset)) continue;
    if (kind === 'log' || (kind === 'pending.log' && !names.has(firstOffset))) {
      names.set(firstOffset, { firstOffset, isPending: kind !== 'log' });
    }
    if (kind === 'log') lastFinalOffset = Math.max(lastFinalOffset, firstOffset);
    if (kind === 'index') indexes.set(firstOffset, path);
  }
  // We remove segments only from the front. One that is missing at the back must keep its offsets.
  for (const [firstOffset, path] of indexes) {
    if (firstOffset < lastFinalOffset || names.has(firstOffset)) continue;
    const index = readWholeFile(disk, path);
    if (index && decodeCheckpoint(index, firstOffset)) {
      names.set(firstOffset, { firstOffset, isPending: false, isLost: true });
    }
  }
  for (const { stem, kind, isTemporary } of files) {
    const [, first, end] = (kind === 'rewrite' && !isTemporary && REWRITE_STEM.exec(stem)) || [];
    if (first === undefined) continue;
    const [firstOffset, rewriteEnd] = [Number(first), Number(end)];
    for (const offset of names.keys()) if (offset > firstOffset && offset < rewriteEnd) names.delete(offset);
    names.set(firstOffset, { firstOffset, isPending: false, rewriteEnd });
  }
  return [...names.values()].sort((left, right) => left.firstOffset - right.firstOffset);
}

/**
 * The directory of one partition. Every name in it carries the incarnation, so that no crash can
 * pass a deleted partition's files off as those of its successor.
 */
export class PartitionFiles {
  readonly directory: string;
  readonly #disk: Disk;
  readonly #incarnation: number;
  readonly #reachableTopics: BoundedMap<string, true>;
  #isReachable = false;
  /** Known from `tidy` on, which spares each start a look for the files that few partitions have. */
  #sideStems: string[] | undefined;

  /** Partitions that share `reachableTopics` sync the path to their topic once for all. */
  constructor(disk: Disk, directory: string, incarnation: number, reachableTopics = newReachableTopics()) {
    this.#reachableTopics = reachableTopics;
    this.#disk = disk;
    this.directory = directory;
    this.#incarnation = incarnation;
  }

  path(stem: string, kind: FileKind): string {
    return join(this.directory, `${stem}.${this.#incarnation}.${kind}`);
  }

  segmentPath({ firstOffset, isPending, rewriteEnd }: SegmentName): string {
    const stem = segmentStem(firstOffset);
    if (rewriteEnd !== undefined) return this.path(`${stem}-${segmentStem(rewriteEnd)}`, 'rewrite');
    return this.path(stem, isPending ? 'pending.log' : 'log');
  }

  /** For those whose writers call `noteSideFile`. */
  hasSideFile(stem: string): boolean {
    return this.#sideStems?.includes(stem) ?? this.#disk.sizeOf(this.path(stem, 'side')) !== undefined;
  }

  noteSideFile(stem: string): void {
    if (this.#sideStems?.includes(stem) === false) this.#sideStems.push(stem);
  }

  /** Removes what earlier incarnations and unfinished steps left, and returns the segments. */
  async tidy(): Promise<SegmentName[]> {
    const files = listPartitionFiles(this.#disk, this.directory);
    const newer = files.find((file) => file.incarnation > this.#incarnation);
    if (newer !== undefined) {
      const message = `${newer.path} is newer than the catalog. Were they restored from different backups?`;
      throw new LogError('FOREIGN', message, { file: newer.path });
    }
    const current = files.filter((file) => file.incarnation === this.#incarnation && !file.isTemporary);
    const segments = segmentsAmong(this.#disk, current);
    this.#sideStems = current.filter((file) => file.kind === 'side').map((file) => file.stem);
    const stems = new Set(segments.map((name) => segmentStem(name.firstOffset)));
    const kept = new Set(current.filter((file) => file.kind !== 'index' || stems.has(file.stem)));
    for (const file of files) if (!kept.has(file)) await this.#disk.remove(file.path).catch(ignore);
    return segments;
  }

  make(): void {
    makeDirectories(this.#disk, this.directory);
  }

  /** Makes the directory's entries durable, and the path that leads to it. */
  async sync(): Promise<void> {
    await this.#disk.syncDirectory(this.directory);
    await this.syncPath();
  }

  /** Another thread may have made the levels above and not yet synced them, so who made them is no guide. */
  async syncPath(): Promise<void> {
    if (this.#isReachable) return;
    const parent = dirname(this.directory);
    await this.#disk.syncDirectory(parent);
    // A topic's id is never used again, so a path that was durable once stays so while it is needed.
    if (PARTITION_PATH.test(this.directory) && !this.#reachableTopics.get(parent)) {
      for (let path = parent, left = PARTITION_PATH_LEVELS - 1; left > 0; left--) {
        path = dirname(path);
        await this.#disk.syncDirectory(path);
      }
      this.#reachableTopics.set(parent, true);
    }
    this.#isReachable = true;
  }

  async removeAll(): Promise<void> {
    if (this.#disk.sizeOf(this.directory) === undefined) return;
    const files = listPartitionFiles(this.#disk, this.directory);
    for (const file of files) if (file.incarnation <= this.#incarnation) await this.#disk.remove(file.path);
    // Also if nothing was left: an earlier try may have removed the files and not synced.
    await this.#disk.syncDirectory(this.directory);
    try {
      this.#disk.removeEmptyDirectory(this.directory);
    } catch {
      // It holds someone else's files.
    }
  }
}

function makeDirectories(disk: Disk, path: string): void {
  try {
    disk.makeDirectory(path);
  } catch (error) {
    if (systemCode(error) !== 'ENOENT' || dirname(path) === path) throw error;
    makeDirectories(disk, dirname(path));
    disk.makeDirectory(path);
  }
}
