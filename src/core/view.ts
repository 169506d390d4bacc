import type { Logger } from '../base/logger.js';
import type { Config } from '../config/config.js';
import type { Reads } from '../shards/partitions.js';
import type { Catalog } from './catalog/catalog.js';
import type { CatalogState } from './catalog/state.js';
import type { Clients } from './clients/clients.js';
import type { Cluster } from './cluster.js';
import type { GroupView } from './groups/group-view.js';
import type { LiveGroup } from './groups/live-group.js';
import type { Cleanups } from './topics/cleanups.js';
import type { LiveTopics } from './topics/live-topics.js';

/** What one thread knows of the broker: enough to move its own clients' messages, and to change nothing else. */
export interface View<Group extends GroupView = GroupView> {
  readonly config: Config;
  readonly logger: Logger;
  readonly state: CatalogState;
  readonly topics: LiveTopics<Group>;
  readonly clients: Clients;
  readonly partitions: Reads;
}

/** The view that all others follow. It alone writes the catalog and deals out a group's partitions. */
export interface CoordinatorView extends View<LiveGroup> {
  readonly catalog: Catalog;
  readonly cleanups: Cleanups;
  /** Undefined on a node that stands alone. */
  readonly cluster?: Cluster | undefined;
  /** Microseconds since the Unix epoch. */
  now(): number;
}
