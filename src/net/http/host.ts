import type { Socket } from 'node:net';
import type { Config } from '../../core/config/config.js';
import type { Logger } from '../../core/logger.js';
import type { CertifiedUser, Service } from '../../core/service.js';
import type { ShardPool } from '../../shards/pool.js';
import type { BufferBudget } from '../buffer-budget.js';
import type { RequestMemory } from '../request-memory.js';

/** What the broker lends to its HTTP API. */
export interface HttpHost {
  readonly config: Config;
  readonly memory: RequestMemory;
  readonly buffers: BufferBudget;
  readonly service: Service;
  readonly shards: Pick<ShardPool, 'isCongested' | 'stall'>;
  readonly logger: Logger;
  /** About a client. Such warnings are rationed. */
  warn(address: string, message: string): void;
  certifiedUser(socket: Socket): CertifiedUser | undefined;
}
