import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { identifyDirectory } from '../../log/directory-identity.js';
import type { Disk } from '../../log/disk.js';
import { LogError } from '../../log/errors.js';
import { FORMAT_VERSION, type FormatGate } from '../../log/format-gate.js';
import type { Catalog } from './catalog.js';

interface Upgraded {
  readonly disk: Disk;
  readonly root: string;
  readonly format: FormatGate;
  readonly catalog: Catalog;
  readonly logger: Logger;
}

/**
 * Brings a data directory up to this release. It is the last step of a start, so that one which fails leaves the way
 * back open. Each part can be repeated, and what a full disk refuses is left to the next start.
 */
export async function upgradeDirectory({ disk, root, format, catalog, logger }: Upgraded): Promise<void> {
  try {
    if (format.raise())
      logger.info(`Upgraded ${root} to format ${FORMAT_VERSION}. Earlier releases of Galgo now refuse it.`);
    await identifyTopics(catalog);
    logger.debug({ identity: await identifyDirectory(disk, root) }, 'The data directory is ready.');
  } catch (error) {
    logger.warn(`The next start will finish preparing ${root}. ${messageOf(error)}`);
  }
}

export function identifyTopics(catalog: Catalog): Promise<void> {
  return catalog.write(async (commit) => {
    const topics = catalog.state.streams.all().flatMap((stream) => stream.topics.all());
    if (topics.some(({ identity }) => identity === undefined))
      await commit({ type: 'identifyTopics', seed: randomUUID() });
  });
}

/** An empty catalog would give the ids of these streams to new ones, which would write over them. */
export function refuseUnlistedStreams(disk: Disk, dataPath: string): void {
  if (!disk.list(dataPath).some(({ name, isDirectory }) => name === 'streams' && isDirectory)) return;
  const streamsPath = join(dataPath, 'streams');
  if (!disk.list(streamsPath).some(({ name }) => /^\d+$/.test(name))) return;
  const file = join(dataPath, 'catalog', 'journal');
  const message = `${streamsPath} holds data, but ${file} is missing or empty. Restore it, or move the streams away.`;
  throw new LogError('DAMAGED', message, { file });
}
