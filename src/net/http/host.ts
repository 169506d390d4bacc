import type { Socket } from 'node:net';
import type { Config } from '../../core/config/config.js';
import type { Logger } from '../../core/logger.js';
import type { CertifiedUser, Service } from '../../core/service.js';
import type { ShardPool } from '../../shards/pool.js';
import type { RequestMemory } from '../request-memory.js';

/** What the broker lends to its HTTP API. */
export interface HttpHost {
  readonly config: Config;
  readonly memory: RequestMemory;
  readonly service: Service;
  readonly shards: Pick<ShardPool, 'isCongested' | 'stall'>;
  readonly logger: Logger;
  certifiedUser(socket: Socket): CertifiedUser | undefined;
}
