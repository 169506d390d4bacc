import { resolve } from 'node:path';
import type { Command } from 'commander';
import { listContents, restore } from '../../archive/restore.js';
import { describe, localBroker } from '../archive-support.js';
import { asSize } from '../output.js';

interface Options {
  readonly id?: string;
  readonly list?: boolean;
  readonly lazy?: boolean;
  readonly skipDamaged?: boolean;
  readonly allowMissing?: boolean;
}

async function run(source: string, directory: string | undefined, command: Command): Promise<void> {
  const broker = localBroker<Options>(command);
  const { options, config, output, warn } = broker;
  const vault = await broker.openVault(source);
  if (options.list) {
    output.list(await listContents(vault, warn), {
      id: 'ID',
      kind: 'Kind',
      writtenAt: 'Written',
      messages: 'Messages',
      bytes: ['Size', asSize],
    });
    return;
  }
  const root = resolve(directory ?? config.system.path);
  const choices = {
    id: options.id,
    isLazy: options.lazy === true,
    allowsMissing: options.allowMissing,
    skipsDamaged: options.skipDamaged === true,
  };
  const summary = await broker.showing((onProgress) =>
    restore({ root, vault, ...choices, warn, onProgress }),
  );
  if (summary.messagesInArchive > 0)
    warn('Start the broker with archiving on, and the same archive.location.');
  output.done(`Restored ${describe(summary)} to ${root}, as of ${summary.writtenAt}.`, summary);
}

export function define(command: Command): void {
  command
    .argument('<source>', 'where the backup or the archive is: a directory or s3://bucket/prefix')
    .argument('[directory]', "the data directory to make; it must be empty (default: the local broker's)")
    .option('--list', 'show what the source holds, and restore nothing')
    .option(
      '--id <id>',
      "which to restore, if the source holds several; for a cluster, each node's, with commas",
    )
    .option('--lazy', "leave an archive's segments there, for polls to fetch")
    .option('--skip-damaged', 'give up the segments whose copy is damaged or missing')
    .option('--allow-missing', "go without a cluster's partitions that none of the chosen nodes had")
    .action((source: string, directory: string | undefined) => run(source, directory, command));
}
