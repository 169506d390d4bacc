import { mkdir, open, realpath } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { nodeDisk } from '../../log/node-disk.js';
import { encodeLines } from '../formats.js';
import type { PluginContext, Sink } from '../plugin.js';
import type { OptionsOf } from './catalog.js';

export async function sink(options: OptionsOf<'file'>, { directory, format }: PluginContext): Promise<Sink> {
  const path = resolve(directory, options.path);
  await mkdir(dirname(path), { recursive: true });
  return {
    // The file is opened for each batch, so it can be rotated at any time.
    async write(records) {
      const lines = encodeLines(
        records.map(({ value }) => value),
        format,
      );
      const file = await open(path, 'a+');
      try {
        const stats = await file.stat();
        const last = Buffer.from('\n');
        if (stats.size > 0) await file.read(last, 0, 1, stats.size - 1);
        // A kill may have left half a line, which must not swallow the next.
        await file.appendFile(last.toString() === '\n' ? lines : Buffer.concat([Buffer.from('\n'), lines]));
        if (stats.isFile()) await file.datasync();
        // A power cut would take a new file whole, while its name is not on disk.
        if (stats.isFile() && stats.size === 0) await nodeDisk.syncDirectory(dirname(await realpath(path)));
      } finally {
        await file.close();
      }
    },
  };
}
