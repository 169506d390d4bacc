import type { Disk, DiskFile } from './disk.js';

export const TEMPORARY_SUFFIX = '.tmp';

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

export function ignore(): void {}
