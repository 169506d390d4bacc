import type { Logger } from '../../base/logger.js';
import type { Config } from '../../config/config.js';
import type { Partitions } from '../../shards/partitions.js';
import type { Catalog } from '../catalog/catalog.js';
import type { CatalogState } from '../catalog/state.js';
import type { Clients } from '../clients/clients.js';
import type { Switchboard } from '../rpc/switchboard.js';
import type { HostStats } from '../system/host-stats.js';
import type { LiveTopics } from '../topics/live-topics.js';
import type { LoginThrottle } from '../users/login-throttle.js';
import type { Passwords } from '../users/passwords.js';
import type { Sessions } from '../users/sessions.js';
import type { Operations } from './operations.js';

/** The ports that are listening. */
export type ListenerPorts = Readonly<Partial<Record<'tcp' | 'quic' | 'http' | 'websocket', number>>>;

/** What a command's handler works with. */
export interface Core {
  readonly config: Config;
  readonly logger: Logger;
  readonly version: string;
  readonly startedAt: number;
  readonly catalog: Catalog;
  readonly state: CatalogState;
  readonly partitions: Partitions;
  readonly topics: LiveTopics;
  readonly clients: Clients;
  readonly switchboard: Switchboard;
  readonly passwords: Passwords;
  readonly throttle: LoginThrottle;
  readonly sessions: Sessions;
  readonly hostStats: HostStats;
  readonly operations: Operations;
  /** Microseconds since the Unix epoch. */
  now(): number;
  listenerPorts(): ListenerPorts;
}
