/** The side files that the log itself keeps. They are never encrypted. */
import type { Disk } from './disk.js';
import { readWholeFile, replaceFile, TEMPORARY_SUFFIX, writeFully } from './files.js';
import type { LogStore } from './log-store.js';
import type { PartitionFiles } from './partition-files.js';
import { decodeSideFile, encodeSideFile } from './side-file.js';

/** Empty. It says that some offsets hold no message, so only such a partition has to count them when it opens. */
export const GAPS_STEM = 'gaps';
/** An f64: the log's first offset, unless its first segment begins later. */
export const START_STEM = 'start';
const START_BYTES = 8;

/** It comes before the first gap. The caller syncs the directory. */
export function markGaps(disk: Disk, files: PartitionFiles): void {
  if (files.hasSideFile(GAPS_STEM)) return;
  const path = files.path(GAPS_STEM, 'side');
  const content = encodeSideFile(Buffer.alloc(0), false);
  const file = disk.open(path + TEMPORARY_SUFFIX, 'create');
  try {
    writeFully(file, content, 0, content.length, 0);
    file.syncNow();
  } finally {
    file.close();
  }
  disk.rename(path + TEMPORARY_SUFFIX, path);
  files.noteSideFile(GAPS_STEM);
}

/** Undefined if it is damaged. */
export function decodeStart(bytes: Buffer): number | undefined {
  const content = decodeSideFile(bytes)?.content;
  return content?.length === START_BYTES ? content.readDoubleLE() : undefined;
}

/** Zero if there is none. Without it messages only come back, so damage to it does not close the partition. */
export function readStart({ disk, report }: LogStore, files: PartitionFiles): number {
  const file = files.path(START_STEM, 'side');
  const bytes = files.hasSideFile(START_STEM) ? readWholeFile(disk, file) : undefined;
  if (bytes === undefined) return 0;
  const offset = decodeStart(bytes);
  if (offset !== undefined) return offset;
  report('warn', `${file} is damaged, so deleted messages of the oldest segment can be read again.`, {
    file,
  });
  return 0;
}

export async function writeStart(disk: Disk, files: PartitionFiles, offset: number): Promise<void> {
  const content = Buffer.alloc(START_BYTES);
  content.writeDoubleLE(offset);
  await replaceFile(disk, files.path(START_STEM, 'side'), encodeSideFile(content, false));
  files.noteSideFile(START_STEM);
  await files.sync();
}
