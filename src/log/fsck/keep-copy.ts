import { dirname } from 'node:path';
import type { Disk } from '../disk.js';
import { readRange, writeFully } from '../files.js';

const STEP_BYTES = 1024 * 1024;

/** Durably copies a range of a file to a new file beside it, before a repair changes it. Returns its path. */
export async function keepCopy(
  disk: Disk,
  path: string,
  position = 0,
  endPosition = Infinity,
): Promise<string> {
  let copyPath = `${path}.${position}.damaged`;
  for (let take = 2; disk.sizeOf(copyPath) !== undefined; take++)
    copyPath = `${path}.${position}-${take}.damaged`;
  const source = disk.open(path, 'read');
  const copy = disk.open(copyPath, 'create');
  try {
    const end = Math.min(endPosition, source.size());
    for (let next = position; next < end; next += STEP_BYTES) {
      const bytes = readRange(source, next, Math.min(STEP_BYTES, end - next));
      writeFully(copy, bytes, 0, bytes.length, next - position);
    }
    await copy.sync();
  } finally {
    source.close();
    copy.close();
  }
  await disk.syncDirectory(dirname(path));
  return copyPath;
}
