import type { DiskFile } from './disk.js';

/** A segment that is smaller gets none, so that thousands of quiet partitions hold no space. */
const MIN_SEGMENT_BYTES = 1 << 20;
const MAX_AHEAD_BYTES = 32 << 20;

/**
 * Gives a growing segment its blocks before it writes to them. Without them, each write takes the lock on the file's
 * block map, which a sync on another thread holds while it allocates, and so waits for milliseconds.
 */
export class Preallocation {
  readonly #file: DiskFile;
  /** Where the next attempt is due. */
  #dueAtBytes = MIN_SEGMENT_BYTES;
  #holdsBlocks = false;

  constructor(file: DiskFile) {
    this.#file = file;
  }

  /** Before a write that takes the file from `sizeBytes` to `endBytes`. It is sealed once it has `limitBytes`. */
  beforeWrite(sizeBytes: number, endBytes: number, limitBytes: number): void {
    if (endBytes <= this.#dueAtBytes) return;
    const aheadBytes = Math.min(
      Math.floor(endBytes / 4),
      MAX_AHEAD_BYTES,
      Math.max(0, limitBytes - endBytes),
    );
    this.#dueAtBytes = endBytes + aheadBytes;
    const outcome = this.#file.preallocate?.(sizeBytes, this.#dueAtBytes - sizeBytes) ?? 'unsupported';
    if (outcome === 'unsupported') this.#dueAtBytes = Infinity;
    else this.#holdsBlocks = true;
    // It may have taken the last of the disk, which is better left to writes.
    if (outcome === 'failed') this.release(sizeBytes);
  }

  /** As `release`, for a file that will grow no more. A process that was killed may have left it blocks too. */
  seal(sizeBytes: number): void {
    this.#holdsBlocks ||= sizeBytes > MIN_SEGMENT_BYTES;
    this.release(sizeBytes);
  }

  /** Gives back the blocks past the file's end, which is `sizeBytes`. */
  release(sizeBytes: number): void {
    if (!this.#holdsBlocks) return;
    this.#holdsBlocks = false;
    try {
      // After a write that failed and could not be undone, what the file holds is recovery's to judge.
      if (this.#file.size() === sizeBytes) this.#file.truncate(sizeBytes);
    } catch {
      // They then go with the file.
    }
  }
}
