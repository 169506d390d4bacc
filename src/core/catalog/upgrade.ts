import { randomUUID } from 'node:crypto';
import { messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { identifyDirectory } from '../../log/directory-identity.js';
import type { Disk } from '../../log/disk.js';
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
    await catalog.write(async (commit) => {
      const topics = catalog.state.streams.all().flatMap((stream) => stream.topics.all());
      if (topics.some(({ identity }) => identity === undefined))
        await commit({ type: 'identifyTopics', seed: randomUUID() });
    });
    logger.debug({ identity: await identifyDirectory(disk, root) }, 'The data directory is ready.');
  } catch (error) {
    logger.warn(`The next start will finish preparing ${root}. ${messageOf(error)}`);
  }
}
