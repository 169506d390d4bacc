import fs from 'node:fs';
import { systemCode } from '../base/errors.js';
import { linuxCalls } from '../base/system-calls.js';
import type { DirectoryEntry, Disk, DiskFile, Preallocated } from './disk.js';

const { O_CREAT, O_RDONLY, O_RDWR } = fs.constants;
const OPEN_FLAGS = { read: O_RDONLY, write: O_RDWR, create: O_RDWR | O_CREAT } as const;

class NodeFile implements DiskFile {
  readonly #descriptor: number;

  constructor(descriptor: number) {
    this.#descriptor = descriptor;
  }

  size(): number {
    return fs.fstatSync(this.#descriptor).size;
  }

  read(target: Uint8Array, at: number, bytes: number, position: number): number {
    return fs.readSync(this.#descriptor, target, at, bytes, position);
  }

  readInBackground(target: Uint8Array, at: number, bytes: number, position: number): Promise<number> {
    return new Promise((resolve, reject) => {
      fs.read(this.#descriptor, target, at, bytes, position, (error, bytesRead) =>
        error ? reject(error) : resolve(bytesRead),
      );
    });
  }

  write(source: Uint8Array, at: number, bytes: number, position: number): number {
    return fs.writeSync(this.#descriptor, source, at, bytes, position);
  }

  writeAll(sources: Uint8Array[], position: number): number {
    return fs.writevSync(this.#descriptor, sources, position);
  }

  truncate(bytes: number): void {
    fs.ftruncateSync(this.#descriptor, bytes);
  }

  preallocate(position: number, bytes: number): Preallocated {
    const calls = linuxCalls();
    if (calls === undefined) return 'unsupported';
    const error = calls.preallocate(this.#descriptor, position, bytes);
    if (error === undefined) return 'done';
    return error === 'ENOTSUP' || error === 'ENOSYS' ? 'unsupported' : 'failed';
  }

  sync(): Promise<void> {
    return new Promise((resolve, reject) => {
      fs.fdatasync(this.#descriptor, (error) => (error ? reject(error) : resolve()));
    });
  }

  syncNow(): void {
    fs.fdatasyncSync(this.#descriptor);
  }

  close(): void {
    fs.closeSync(this.#descriptor);
  }
}

/** The real file system. */
export const nodeDisk: Disk = {
  open: (path, mode) => new NodeFile(fs.openSync(path, OPEN_FLAGS[mode], 0o600)),

  list: (directory): DirectoryEntry[] =>
    fs
      .readdirSync(directory, { withFileTypes: true })
      .map((entry) => ({ name: entry.name, isDirectory: entry.isDirectory() })),

  sizeOf: (path) => fs.statSync(path, { throwIfNoEntry: false })?.size,

  makeDirectory(path) {
    try {
      fs.mkdirSync(path, 0o700);
      return true;
    } catch (error) {
      if (systemCode(error) === 'EEXIST') return false;
      throw error;
    }
  },

  rename: (from, to) => fs.renameSync(from, to),

  // Windows refuses for a moment while a scanner or indexer has a file open.
  remove: (path) => fs.promises.rm(path, { recursive: true, force: true, maxRetries: 3 }),

  removeEmptyDirectory: (path) => fs.rmdirSync(path),

  async syncDirectory(path) {
    // Windows cannot sync a directory; NTFS journals its entries itself.
    if (process.platform === 'win32') return;
    const directory = await fs.promises.open(path, 'r');
    try {
      await directory.sync();
    } catch (error) {
      // Some network and shared-folder file systems have no such operation.
      if (systemCode(error) !== 'EINVAL' && systemCode(error) !== 'ENOTSUP') throw error;
    } finally {
      await directory.close();
    }
  },
};
