/**
 * A run of sealed segments is replaced by one file that covers the same offsets. The rename that gives that file a
 * `rewrite` name decides it; every later step can be repeated, and each opening finishes what it finds.
 */
import type { Disk } from './disk.js';
import {
  listPartitionFiles,
  type PartitionFiles,
  type SegmentName,
  segmentStem,
  segmentsAmong,
} from './partition-files.js';

/** The replaced segments must be closed. `onRenamed` hears of the final name in the turn that gives it. */
export async function finishRewrite(
  disk: Disk,
  files: PartitionFiles,
  name: SegmentName,
  onRenamed?: (path: string) => void,
): Promise<void> {
  const { firstOffset, rewriteEnd = firstOffset } = name;
  await files.sync();
  for (const { path, stem, isTemporary } of listPartitionFiles(disk, files.directory)) {
    const isReplaced = Number(stem) >= firstOffset && Number(stem) < rewriteEnd;
    if (isReplaced && !isTemporary) await disk.remove(path);
  }
  // Under its final name it no longer hides them, and would take the old index for its own.
  await files.sync();
  const path = files.path(segmentStem(firstOffset), 'log');
  disk.rename(files.segmentPath(name), path);
  onRenamed?.(path);
}

/** For a log that is closed. It also makes the last rename of an earlier one durable. */
export async function finishRewrites(disk: Disk, files: PartitionFiles): Promise<void> {
  for (const name of segmentsAmong(disk, listPartitionFiles(disk, files.directory))) {
    if (name.rewriteEnd !== undefined) await finishRewrite(disk, files, name);
  }
  await files.sync();
}
