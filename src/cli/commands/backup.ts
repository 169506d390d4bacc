import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Command } from 'commander';
import { backUp } from '../../archive/backup.js';
import { checkIsDataDirectory } from '../../log/data-directory.js';
import { checkKeys, KEY_LIST_FILE } from '../../log/key-list.js';
import { nodeDisk } from '../../log/node-disk.js';
import { describe, localBroker } from '../archive-support.js';

async function run(destination: string, command: Command): Promise<void> {
  const broker = localBroker<{ data?: string; skipArchived?: boolean; resume?: string }>(command);
  const { options, config, keyring, output, warn } = broker;
  const root = resolve(options.data ?? config.system.path);
  checkIsDataDirectory(root);
  // A backup under some other key than the broker's would be a surprise on the day it is needed.
  if (keyring.encrypts) checkKeys(nodeDisk, root, keyring);
  else if (existsSync(join(root, KEY_LIST_FILE)))
    warn('The settings give no encryption key, so whatever is older than the key is copied in the clear.');
  const vault = await broker.openVault(destination);
  const archive =
    config.values.archive.location && !options.skipArchived ? await broker.openArchive() : undefined;
  const summary = await broker.showing((onProgress) =>
    backUp({ root, vault, archive, resume: options.resume, warn, onProgress }),
  );
  if (summary.messagesInArchive > 0 && !options.skipArchived)
    warn('Some messages are only in an archive, and archive.location is not set, so they were not copied.');
  output.done(`Backed up ${describe(summary)} to ${vault.store.name} as ${summary.id}.`, summary);
}

export function define(command: Command): void {
  command
    .argument('<destination>', 'a directory or s3://bucket/prefix; it can hold many backups')
    .option('--data <directory>', "the data directory (default: the local broker's)")
    .option('--skip-archived', 'leave out the segments that only the archive holds')
    .option('--resume <id>', 'finish a backup that another machine or directory began')
    .addHelpText(
      'after',
      "\nIt reads the broker's files, running or stopped, so run it on the broker's machine.\nIf it was interrupted, run it again: it keeps what it had copied.",
    )
    .action((destination: string) => run(destination, command));
}
