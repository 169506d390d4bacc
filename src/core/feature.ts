import type { MessagePort } from 'node:worker_threads';
import type { Keyring } from '../log/keyring.js';
import type { Acceptor } from '../net/acceptor.js';
import type { Addresses } from '../server/listeners.js';
import type { ShardPool } from '../shards/link/pool.js';
import type { Trust } from './certs/trust.js';
import type { Operations } from './commands/operations.js';
import type { CertifiedUser } from './service.js';
import type { CoordinatorView } from './view.js';

export interface Core extends CoordinatorView {
  readonly operations: Operations;
  readonly version: string;
  readonly startedAt: number;
}

/** What the broker lends to the parts that run beside its message path. */
export interface FeatureHost {
  readonly core: Core;
  readonly shards: ShardPool;
  readonly acceptor: Acceptor;
  readonly keyring: Keyring;
  readonly trust: Trust;
  /** Empty until the listeners are open, which is after every feature has started. */
  addresses(): Addresses;
  /** A port for `connectLocally`, to hand to another thread. Its clients are logged in as `user`. */
  openDoor(user: CertifiedUser, label: string): MessagePort;
}

/** It is closed while the broker still serves, so it can finish what it was sending. */
export interface Feature {
  close(): unknown;
}

export type StartFeature = (host: FeatureHost) => Feature | undefined | Promise<Feature | undefined>;
