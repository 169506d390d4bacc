import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { type Command, Option } from 'commander';
import { action, type Session } from '../session.js';

/** Iggy's names and numbers. */
const COMPRESSIONS = { stored: 1, deflated: 2 };
const TYPES = {
  filesystem_overview: 1,
  process_list: 2,
  resource_usage: 3,
  test: 4,
  server_logs: 5,
  server_config: 6,
  all: 100,
};

interface SnapshotOptions {
  readonly compression: keyof typeof COMPRESSIONS;
  readonly snapshotTypes: (keyof typeof TYPES)[];
  readonly outDir: string;
}

async function snapshot({ call, options, output }: Session<SnapshotOptions>): Promise<void> {
  const types = options.snapshotTypes.map((type) => TYPES[type]);
  const zip = await call('getSnapshot', { compression: COMPRESSIONS[options.compression], types });
  const path = join(options.outDir, `snapshot-${new Date().toISOString().replace(/[-:]/g, '')}.zip`);
  await mkdir(options.outDir, { recursive: true });
  await writeFile(path, zip, { flag: 'wx', mode: 0o600 });
  output.done(`Saved ${path}`, { path });
}

export function define(command: Command): void {
  command
    .addOption(
      new Option('-c, --compression <method>', 'of the zip file')
        .choices(Object.keys(COMPRESSIONS))
        .default('deflated'),
    )
    .addOption(
      new Option('-s, --snapshot-types <types...>', 'what to collect')
        .choices(Object.keys(TYPES))
        .default(['all']),
    )
    .option('-o, --out-dir <directory>', 'where to save it', '.')
    .action(action(snapshot));
}
