/** How the parts that run beside the message path attach to the broker. */
import type { MessagePort } from 'node:worker_threads';
import type { Logger } from '../base/logger.js';
import type { Config } from '../config/config.js';
import type { CatalogState } from './catalog/state.js';
import type { Cluster } from './cluster.js';
import type { Operations } from './commands/operations.js';

export type Sample = readonly [value: number, ...labelValues: (string | number)[]];

export interface Metric {
  readonly name: string;
  readonly help: string;
  readonly type: 'gauge' | 'counter';
  readonly labels?: readonly string[];
  /** Called at each scrape. */
  read(): number | readonly Sample[];
}

/** What every feature is given. One that needs more extends this with just that. */
export interface FeatureHost {
  readonly config: Config;
  readonly logger: Logger;
  readonly state: CatalogState;
  /** Undefined on a node that stands alone. */
  readonly cluster?: Cluster | undefined;
  readonly operations: Pick<Operations, 'add'>;
  /** Adds a series to `/metrics`. */
  addMetric(metric: Metric): void;
}

/** For a feature that moves messages, as a client of the broker. */
export interface ClientHost extends FeatureHost {
  /** A port for `connectLocally`, to hand to another thread. Its clients are logged in as that user. */
  listenLocally(username: string, label: string): MessagePort;
}

/** It is closed while the broker still serves, so it can finish what it was sending. */
export interface Feature {
  close(): unknown;
}

export type StartFeature<Host extends FeatureHost> = (
  host: Host,
) => Feature | undefined | Promise<Feature | undefined>;
