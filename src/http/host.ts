import type { Socket } from 'node:net';
import type { Logger } from '../base/logger.js';
import type { Config } from '../config/config.js';
import type { GrantCarrier } from '../core/clients/grant.js';
import type { Cluster } from '../core/cluster.js';
import type { CertifiedUser, CoordinatorClient, Service } from '../core/service.js';
import type { MetricSources } from '../metrics/sources.js';
import type { BufferBudget } from '../net/buffer-budget.js';
import type { RequestMemory } from '../net/request-memory.js';
import type { ShardPool } from '../shards/link/pool.js';

/** What the broker lends to its HTTP API. */
export interface HttpHost {
  readonly config: Config;
  readonly memory: RequestMemory;
  readonly buffers: BufferBudget;
  readonly service: Service<CoordinatorClient>;
  /** Undefined on a node that stands alone. */
  readonly cluster?: Cluster | undefined;
  readonly grants?: GrantCarrier;
  readonly shards: Pick<ShardPool, 'isCongested' | 'stall'>;
  readonly logger: Logger;
  readonly metrics: Pick<MetricSources, 'httpRequestCount' | 'publicScrape'>;
  /** About a client. Such warnings are rationed. */
  warn(address: string, message: string): void;
  certifiedUser(socket: Socket): CertifiedUser | undefined;
}
