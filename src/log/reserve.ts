import { randomBytes } from 'node:crypto';
import type { Disk, DiskFile } from './disk.js';
import { writeFully } from './files.js';

const STEP_BYTES = 4096;

/** A file that holds disk space back, so that the write which records a deletion fits on a full disk. */
export class Reserve {
  readonly #disk: Disk;
  readonly #path: string;
  readonly #bytes: number;
  #isFull = false;

  constructor(disk: Disk, path: string, bytes: number) {
    this.#disk = disk;
    this.#path = path;
    this.#bytes = bytes;
  }

  /** Takes what space there is. */
  fill(): void {
    this.#isFull ||= this.#change((file, size) => {
      const missing = Math.max(0, this.#bytes - size);
      // Zeros would take no space on a file system that compresses.
      writeFully(file, randomBytes(missing), 0, missing, size);
      if (size === 0) file.syncNow();
      return true;
    });
  }

  /** Frees one block; false if none is left. */
  release(): boolean {
    this.#isFull = false;
    return this.#change((file, size) => {
      file.truncate(Math.max(0, size - STEP_BYTES));
      return size > 0;
    });
  }

  #change(change: (file: DiskFile, size: number) => boolean): boolean {
    try {
      const file = this.#disk.open(this.#path, 'create');
      try {
        return change(file, file.size());
      } finally {
        file.close();
      }
    } catch {
      return false;
    }
  }
}
