import { ignore } from '../base/errors.js';
import type { Disk, DiskFile } from './disk.js';

export const TEMPORARY_SUFFIX = '.tmp';
const REWRITE_STEP_BYTES = 256 * 1024;

export function writeFully(
  file: DiskFile,
  source: Uint8Array,
  at: number,
  bytes: number,
  position: number,
): void {
  for (let done = 0; done < bytes; ) {
    const written = file.write(source, at + done, bytes - done, position + done);
    if (written === 0) throw new Error('the system accepted none of the bytes');
    done += written;
  }
}

/** Returns fewer bytes than asked only at the end of the file. */
export function readFully(
  file: DiskFile,
  target: Uint8Array,
  at: number,
  bytes: number,
  position: number,
): number {
  let done = 0;
  while (done < bytes) {
    const read = file.read(target, at + done, bytes - done, position + done);
    if (read === 0) break;
    done += read;
  }
  return done;
}

export function readRange(file: DiskFile, position: number, bytes: number): Buffer {
  const content = Buffer.allocUnsafe(bytes);
  return content.subarray(0, readFully(file, content, 0, bytes, position));
}

/**
 * After a failed sync Linux keeps the pages readable and never writes them, so the next start would
 * take them for durable. Writing them again makes that start's sync mean what it says.
 */
export function rewriteFrom(file: DiskFile, position: number): void {
  try {
    for (let next = position; ; next += REWRITE_STEP_BYTES) {
      const bytes = readRange(file, next, REWRITE_STEP_BYTES);
      if (bytes.length === 0) return;
      writeFully(file, bytes, 0, bytes.length, next);
    }
  } catch {
    // The failed sync is what gets reported.
  }
}

/** Durably, or a power cut could bring the cut bytes back among later ones. */
export function cutFile(file: DiskFile, bytes: number, syncedBytes: number): void {
  // One byte stays until the cut is on disk, so that after a kill the next start sees a torn tail and cuts again.
  for (const keptBytes of [bytes + 1, bytes]) {
    file.truncate(keptBytes);
    try {
      file.syncNow();
    } catch (error) {
      rewriteFrom(file, syncedBytes);
      throw error;
    }
  }
}

/** Undefined if there is no such file. */
export function readWholeFile(disk: Disk, path: string): Buffer | undefined {
  const bytes = disk.sizeOf(path);
  if (bytes === undefined) return undefined;
  const file = disk.open(path, 'read');
  try {
    return readRange(file, 0, bytes);
  } finally {
    file.close();
  }
}

/** Gives `path` the whole content or leaves it as it was. The caller syncs the directory. */
export async function replaceFile(disk: Disk, path: string, content: Uint8Array): Promise<void> {
  const temporary = path + TEMPORARY_SUFFIX;
  try {
    const file = disk.open(temporary, 'create');
    try {
      file.truncate(0);
      writeFully(file, content, 0, content.length, 0);
      await file.sync();
    } finally {
      file.close();
    }
    disk.rename(temporary, path);
  } catch (error) {
    await disk.remove(temporary).catch(ignore);
    throw error;
  }
}

/** Synced, or removed again. The caller syncs the directory. */
export async function writeNewFile(
  disk: Disk,
  path: string,
  content: Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
): Promise<void> {
  const file = disk.open(path, 'create');
  try {
    let position = 0;
    for await (const bytes of content) {
      writeFully(file, bytes, 0, bytes.length, position);
      position += bytes.length;
    }
    await file.sync();
  } catch (error) {
    await disk.remove(path).catch(ignore);
    throw error;
  } finally {
    file.close();
  }
}
