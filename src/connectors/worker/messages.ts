/** What passes between a runner and the thread of one connector. */
import type { MessagePort } from 'node:worker_threads';
import type { ClientOptions } from '../../client/client.js';
import type { ConnectorSpec } from '../config.js';
import type { ConnectorReport } from '../status.js';

export const BEAT_INTERVAL_MS = 250;

export type BrokerAccess = { readonly options: ClientOptions } | { readonly localListener: MessagePort };
export type LogLevel = 'info' | 'warn' | 'error';
export type Progress = Pick<
  ConnectorReport,
  | 'state'
  | 'delivered'
  | 'filtered'
  | 'deadLettered'
  | 'retries'
  | 'rewinds'
  | 'skipped'
  | 'notice'
  | 'lag'
  | 'lagUnit'
  | 'error'
>;

export interface ThreadData {
  readonly spec: ConnectorSpec;
  readonly secrets: readonly string[];
  readonly access: BrokerAccess;
  /** Where the connector's last thread left off. */
  readonly progress: Progress;
}

export type ThreadMessage =
  | { readonly type: 'beat'; readonly progress: Progress; readonly memoryBytes: number }
  | { readonly type: 'log'; readonly level: LogLevel; readonly message: string };
