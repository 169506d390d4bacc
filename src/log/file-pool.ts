import { systemCode } from '../base/errors.js';
import type { DirectoryEntry, Disk, DiskFile, Preallocated } from './disk.js';

type OpenMode = Parameters<Disk['open']>[1];

const MAX_BACKGROUND_CALLS = 32;

/** A disk that keeps a bounded number of files really open, and reopens the others when they are used. */
export class FilePool implements Disk {
  readonly #disk: Disk;
  readonly #maxOpenFiles: number;
  readonly #open = new Set<PooledFile>();
  /** At most one for each caller that awaits a sync or a read. */
  readonly #waiting = new Set<() => void>();
  #freeTurns: number;

  constructor(disk: Disk, maxOpenFiles: number) {
    this.#disk = disk;
    this.#freeTurns = Math.max(1, Math.min(MAX_BACKGROUND_CALLS, Math.floor(maxOpenFiles / 4)));
    // A background call holds a handle that cannot be evicted, and perhaps a directory's.
    this.#maxOpenFiles = Math.max(this.#freeTurns + 1, maxOpenFiles - this.#freeTurns);
  }

  open(path: string, mode: OpenMode): PooledFile {
    const file = new PooledFile(this, path, mode);
    file.handle();
    return file;
  }

  list(directory: string): DirectoryEntry[] {
    return this.#withSpareHandle(() => this.#disk.list(directory));
  }

  sizeOf(path: string): number | undefined {
    return this.#disk.sizeOf(path);
  }

  makeDirectory(path: string): boolean {
    return this.#disk.makeDirectory(path);
  }

  rename(from: string, to: string): void {
    this.#disk.rename(from, to);
  }

  remove(path: string): Promise<void> {
    return this.#disk.remove(path);
  }

  removeEmptyDirectory(path: string): void {
    this.#disk.removeEmptyDirectory(path);
  }

  syncDirectory(path: string): Promise<void> {
    return this.inTurn(() => this.#disk.syncDirectory(path));
  }

  async inTurn<T>(call: () => Promise<T>): Promise<T> {
    if (this.#freeTurns > 0) this.#freeTurns -= 1;
    else await new Promise<void>((resolve) => this.#waiting.add(resolve));
    try {
      return await call();
    } finally {
      const [next] = this.#waiting;
      if (next === undefined) {
        this.#freeTurns += 1;
      } else {
        this.#waiting.delete(next);
        next();
      }
    }
  }

  acquire(file: PooledFile, mode: OpenMode): DiskFile {
    if (this.#open.size >= this.#maxOpenFiles) this.#evict();
    const handle = this.#withSpareHandle(() => this.#disk.open(file.path, mode));
    this.#open.add(file);
    return handle;
  }

  forget(file: PooledFile): void {
    this.#open.delete(file);
  }

  #withSpareHandle<T>(call: () => T): T {
    try {
      return call();
    } catch (error) {
      const code = systemCode(error);
      if ((code !== 'EMFILE' && code !== 'ENFILE') || !this.#evict()) throw error;
      return call();
    }
  }

  /** Second chance: close to least recently used, and a use costs only one store. */
  #evict(): boolean {
    let looksLeft = 2 * this.#open.size;
    for (const file of this.#open) {
      if (looksLeft-- === 0) break;
      if (!file.wasUsed && !file.isBusy) {
        file.close();
        return true;
      }
      file.wasUsed = false;
      this.#open.delete(file);
      this.#open.add(file);
    }
    return false;
  }
}

/** Opens itself when used, also after `close`. */
export class PooledFile implements DiskFile {
  /** Whoever renames the file says so here. */
  path: string;
  wasUsed = false;
  readonly #pool: FilePool;
  #mode: OpenMode;
  #handle: DiskFile | undefined;
  #backgroundCount = 0;
  #closesWhenIdle = false;

  constructor(pool: FilePool, path: string, mode: OpenMode) {
    this.#pool = pool;
    this.path = path;
    this.#mode = mode;
  }

  get isBusy(): boolean {
    return this.#backgroundCount > 0;
  }

  handle(): DiskFile {
    this.wasUsed = true;
    if (this.#handle === undefined) {
      this.#handle = this.#pool.acquire(this, this.#mode);
      // A file that has vanished since must not come back empty.
      if (this.#mode === 'create') this.#mode = 'write';
    }
    return this.#handle;
  }

  size(): number {
    return this.handle().size();
  }

  read(target: Uint8Array, at: number, bytes: number, position: number): number {
    return this.handle().read(target, at, bytes, position);
  }

  readInBackground(target: Uint8Array, at: number, bytes: number, position: number): Promise<number> {
    return this.#inBackground((handle) => handle.readInBackground(target, at, bytes, position));
  }

  write(source: Uint8Array, at: number, bytes: number, position: number): number {
    return this.handle().write(source, at, bytes, position);
  }

  writeAll(sources: Uint8Array[], position: number): number {
    return this.handle().writeAll(sources, position);
  }

  truncate(bytes: number): void {
    this.handle().truncate(bytes);
  }

  preallocate(position: number, bytes: number): Preallocated {
    return this.handle().preallocate?.(position, bytes) ?? 'unsupported';
  }

  sync(): Promise<void> {
    return this.#inBackground((handle) => handle.sync());
  }

  syncNow(): void {
    this.handle().syncNow();
  }

  close(): void {
    this.#closesWhenIdle = this.isBusy;
    if (this.isBusy) return;
    const handle = this.#handle;
    this.#handle = undefined;
    this.#pool.forget(this);
    handle?.close();
  }

  #inBackground<T>(call: (handle: DiskFile) => Promise<T>): Promise<T> {
    return this.#pool.inTurn(async () => {
      const handle = this.handle();
      this.#backgroundCount += 1;
      try {
        return await call(handle);
      } finally {
        this.#backgroundCount -= 1;
        if (this.#closesWhenIdle) this.close();
      }
    });
  }
}
