import { mkdir, readdir, readFile, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { messageOf, systemCode } from '../../log/errors.js';
import { ignore, replaceFile } from '../../log/files.js';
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

  folders(folder: string): Promise<string[]> {
    return this.#at(folder, 'list', async (path) => {
      const entries = (await readdir(path, { withFileTypes: true }).catch(unlessMissing)) ?? [];
      return entries.filter((entry) => !entry.isFile()).map(({ name }) => name);
    });
  }

  removeFolder(folder: string): Promise<void> {
    return this.#at(folder, 'remove', nodeDisk.remove);
  }

  async #at<Result>(key: string, action: string, work: (path: string) => Promise<Result>): Promise<Result> {
    const path = join(this.name, key);
    try {
      return await work(path);
    } catch (error) {
      if (error instanceof ArchiveError) throw error;
      throw new ArchiveError(
        'UNAVAILABLE',
        `Cannot ${action} in ${this.name}: ${systemCode(error) ?? messageOf(error)}.`,
      );
    }
  }
}

function unlessMissing(error: unknown): undefined {
  if (systemCode(error) !== 'ENOENT') throw error;
}
