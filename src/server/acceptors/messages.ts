/** What the main thread and an acceptor's thread give and say to each other. */
import type { ThreadSetup } from '../../cluster/peers/cluster-reads.js';
import type { Config } from '../../config/config.js';
import type { TrustCopy } from '../../core/certs/trust.js';
import type { ViewSetup } from '../../core/views/messages.js';
import type { RequestSpan } from '../../metrics/telemetry/tracing.js';
import type { ConnectionBounds } from '../../net/connection-counts.js';
import type { RequestMemorySetup } from '../../net/request-memory.js';
import type { PortSetup } from '../../shards/setup.js';

export type SocketTransport = 'tcp' | 'websocket';
export type LogLevel = 'trace' | 'debug' | 'info' | 'warn' | 'error' | 'fatal';

/** Indexes of 32-bit cells, which the acceptor's thread writes. The counts may wrap. */
export const Gauge = {
  /** Sockets that it has taken from its messages, and so will close. */
  takenCount: 0,
  /** Those of them that have closed or become connections. */
  settledCount: 1,
  connectionCount: 2,
  /** Goes up every `BEAT_MS` while its event loop turns. */
  beatCount: 3,
  /** Log lines and spans that the main thread has yet to hear. It takes them off. */
  unheardCount: 4,
  length: 5,
} as const;
export const BEAT_MS = 250;

export interface AcceptorSetup {
  /** From 1. */
  readonly index: number;
  /** Without its secrets. */
  readonly config: Config;
  readonly logLevels: readonly LogLevel[];
  readonly directSockets: boolean;
  readonly memory: RequestMemorySetup;
  readonly bufferBytes: number;
  readonly connections: ConnectionBounds;
  readonly counts: SharedArrayBuffer;
  readonly gauges: SharedArrayBuffer;
  readonly view: ViewSetup;
  readonly port: PortSetup;
  /** Only in a cluster. */
  readonly peers?: ThreadSetup | undefined;
}

/** Each is answered with `done`, in order. */
export type Order =
  | { readonly type: 'start' }
  | { readonly type: 'serve'; readonly transport: SocketTransport }
  | { readonly type: 'trust'; readonly copy: TrustCopy }
  | { readonly type: 'drain' };

export type ToAcceptor =
  | Order
  | {
      readonly type: 'socket';
      readonly transport: SocketTransport;
      readonly descriptor: number;
      /** Given if the socket begins with a handshake. */
      readonly handshakeId: number | undefined;
    }
  | { readonly type: 'drop'; readonly handshakeId: number };

export type FromAcceptor =
  | { readonly type: 'done'; readonly error?: unknown }
  | { readonly type: 'handshakeEnded'; readonly handshakeId: number }
  | { readonly type: 'log'; readonly level: LogLevel; readonly values: unknown[] }
  | { readonly type: 'span'; readonly span: RequestSpan }
  | { readonly type: 'failed'; readonly error: unknown };
