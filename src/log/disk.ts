/**
 * Every file operation that storage uses, so that a test can fail any call or cut the power.
 * Failures are Node's system errors, with `code` set to `ENOSPC`, `EIO`, `ENOENT` and so on.
 */
export interface Disk {
  /** `create` makes the file if it is missing and never truncates. New files are owner-only. */
  open(path: string, mode: 'read' | 'write' | 'create'): DiskFile;
  list(directory: string): DirectoryEntry[];
  /** Undefined if there is no such file. */
  sizeOf(path: string): number | undefined;
  /** Makes one level; false if it was there already. */
  makeDirectory(path: string): boolean;
  rename(from: string, to: string): void;
  /** Removes a file or a whole tree; a missing one is no error. */
  remove(path: string): Promise<void>;
  /** Fails unless the directory is empty. */
  removeEmptyDirectory(path: string): void;
  /** Makes the directory's creations, renames and removals durable. */
  syncDirectory(path: string): Promise<void>;
}

export interface DirectoryEntry {
  readonly name: string;
  readonly isDirectory: boolean;
}

/** Reads and writes return the bytes moved, which may be fewer than asked. */
export interface DiskFile {
  size(): number;
  read(target: Uint8Array, at: number, bytes: number, position: number): number;
  /** As `read`, off the calling thread. */
  readInBackground(target: Uint8Array, at: number, bytes: number, position: number): Promise<number>;
  write(source: Uint8Array, at: number, bytes: number, position: number): number;
  writeAll(sources: Uint8Array[], position: number): number;
  truncate(bytes: number): void;
  /** Gives a range its blocks ahead of the writes, and leaves the file's size. */
  preallocate?(position: number, bytes: number): Preallocated;
  /** `fdatasync`, off the calling thread. */
  sync(): Promise<void>;
  /** `fdatasync` on the calling thread, for the rare step that must be durable before the next. */
  syncNow(): void;
  close(): void;
}

export type Preallocated = 'done' | 'failed' | 'unsupported';

export type Report = (
  level: 'debug' | 'info' | 'warn' | 'error',
  message: string,
  fields: Readonly<Record<string, string | number>>,
) => void;
