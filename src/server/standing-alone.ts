import { join } from 'node:path';
import type { Logger } from '../base/logger.js';
import type { Config } from '../config/config.js';
import { ConfigError } from '../config/config-error.js';
import { CLUSTER_DIRECTORY } from '../log/data-directory.js';
import { nodeDisk } from '../log/node-disk.js';

const isMember = (root: string) => nodeDisk.sizeOf(join(root, CLUSTER_DIRECTORY, 'member')) !== undefined;

/** A node that lost its cluster's settings would otherwise take writes that the others never see. */
export function checkMayStandAlone({ system, values }: Config, logger: Logger): void {
  if (values.cluster.secret ?? values.cluster.cert_file)
    logger.warn('This node stands alone: it has settings for a cluster, but no cluster.etcd.');
  if (!isMember(system.path) || values.cluster.detach) return;
  throw new ConfigError(
    `${system.path} belongs to a cluster, but cluster.etcd is not set. Set it; or to run alone for good, with only the copies that this node has, start once with cluster.detach = true.`,
  );
}

/** The directory must be locked. */
export async function detachIfAsked({ system, values }: Config, logger: Logger): Promise<void> {
  if (!(values.cluster.detach && isMember(system.path))) return;
  await nodeDisk.remove(join(system.path, CLUSTER_DIRECTORY));
  await nodeDisk.syncDirectory(system.path);
  logger.warn(`${system.path} has left its cluster. Partitions of which it had no copy are empty.`);
}
