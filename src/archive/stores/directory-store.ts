import type { Dirent } from 'node:fs';
import { mkdir, readdir, readFile, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { ignore, messageOf, systemCode } from '../../base/errors.js';
import { replaceFile } from '../../log/files.js';
import { nodeDisk } from '../../log/node-disk.js';
import { ArchiveError } from '../errors.js';
import type { ObjectStore, ReadLimits } from './object-store.js';

export class DirectoryStore implements ObjectStore {
  readonly name: string;

  constructor(path: string) {
    this.name = path;
  }

  put(key: string, bytes: Uint8Array): Promise<void> {
    return this.#at(key, 'write', async (path) => {
      await mkdir(dirname(path), { recursive: true, mode: 0o700 });
      await replaceFile(nodeDisk, path, bytes);
      // Whoever made the levels above may not have lived to sync them.
      for (let level = dirname(path); level.length >= this.name.length; level = dirname(level)) {
        await nodeDisk.syncDirectory(level);
        if (level === this.name) break;
      }
      // The parent may be ours to write in and not to read.
      await nodeDisk.syncDirectory(dirname(this.name)).catch(ignore);
    });
  }

  get(key: string, { maxBytes }: ReadLimits): Promise<Buffer | undefined> {
    return this.#at(key, 'read', async (path) => {
      const stats = await stat(path).catch(unlessMissing);
      if (stats && stats.size > maxBytes) throw new ArchiveError('BAD_COPY', `${path} is too long.`);
      return stats && readFile(path).catch(unlessMissing);
    });
  }

  async folders(folder: string): Promise<string[]> {
    return (await this.#entries(folder)).filter((entry) => !entry.isFile()).map(({ name }) => name);
  }

  async *keys(folder: string): AsyncGenerator<string[]> {
    const entries = await this.#entries(folder);
    yield entries.filter((entry) => !entry.isDirectory()).map(({ name }) => folder + name);
    for (const entry of entries) if (entry.isDirectory()) yield* this.keys(`${folder}${entry.name}/`);
  }

  remove(key: string): Promise<void> {
    return this.#at(key, 'remove', nodeDisk.remove);
  }

  removeFolder(folder: string): Promise<void> {
    return this.remove(folder);
  }

  #entries(folder: string): Promise<Dirent[]> {
    const read = async (path: string) =>
      (await readdir(path, { withFileTypes: true }).catch(unlessMissing)) ?? [];
    return this.#at(folder, 'list', read);
  }

  async #at<Result>(key: string, action: string, work: (path: string) => Promise<Result>): Promise<Result> {
    const path = join(this.name, key);
    try {
      return await work(path);
    } catch (error) {
      if (error instanceof ArchiveError) throw error;
      const cause = systemCode(error) ?? messageOf(error);
      const isFull = cause === 'ENOSPC' || cause === 'EDQUOT';
      throw new ArchiveError(
        isFull ? 'REFUSED' : 'UNAVAILABLE',
        `Cannot ${action} in ${this.name}: ${cause}.`,
      );
    }
  }
}

function unlessMissing(error: unknown): undefined {
  if (systemCode(error) !== 'ENOENT') throw error;
}
