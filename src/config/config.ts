import type { ClusterConfig } from './cluster.js';
import type { SettingValues } from './settings.js';

export interface ListenerConfig {
  /** `'auto'` listens if it can, and otherwise logs why not. */
  readonly enabled: boolean | 'auto';
  readonly host: string;
  readonly port: number;
}

/** The broker's settings, checked, with units converted and every `"auto"` decided. */
export interface Config {
  readonly system: {
    /** Absolute. */
    readonly path: string;
    readonly memoryBudgetBytes: number;
  };
  readonly tcp: {
    readonly enabled: boolean;
    readonly host: string;
    readonly port: number;
    /** What a classic client is taken to speak when none of its bytes says. */
    readonly classicDialect: '0.6' | '0.7' | '0.8';
    readonly tls: boolean;
  };
  /** Origins are spelt as browsers send them; `*` stands for any. */
  readonly http: ListenerConfig & {
    readonly tls: boolean;
    readonly corsOrigins: readonly string[];
    readonly digits: 'either' | 'id';
    readonly maxRequestBytes: number;
    readonly jwtExpiryMs: number;
  };
  readonly websocket: ListenerConfig & { readonly tls: boolean; readonly allowedOrigins: readonly string[] };
  readonly quic: ListenerConfig;
  /** Absolute paths. Without a certificate and key, the broker makes its own. */
  readonly tls: {
    readonly certFile: string | undefined;
    readonly keyFile: string | undefined;
    readonly clientCaFile: string | undefined;
    readonly revokedFile: string | undefined;
    readonly requireClientCertificate: boolean;
    readonly requireRevocationLists: boolean;
  };
  /** One runs on the main thread. More each have a thread of their own. */
  readonly acceptors: { readonly count: number };
  readonly shards: {
    readonly count: number;
    /** For each shard, out of the memory budget. */
    readonly cacheBytes: number;
    readonly stallTimeoutMs: number;
  };
  readonly storage: {
    readonly segmentBytes: number;
    readonly syncIntervalMs: number;
    readonly retentionIntervalMs: number;
    /** Over all shards. */
    readonly maxOpenFiles: number;
  };
  readonly encryption: { readonly keyFile: string | undefined; readonly key: (() => string) | undefined };
  /** Defaults for topics that do not say otherwise. */
  readonly topic: {
    readonly keyHash: 'murmur3' | 'xxh32' | 'murmur2';
    readonly durability: 'replicated' | 'persisted';
    readonly messageExpiryMs: number;
    readonly maxSizeBytes: number;
    readonly deduplication: boolean;
    /** Message ids remembered for each partition. */
    readonly deduplicationWindow: number;
  };
  readonly groups: {
    readonly rebalanceTimeoutMs: number;
    readonly memberTimeoutMs: number;
    readonly commitGuard: boolean;
  };
  readonly limits: {
    readonly maxFrameBytes: number;
    readonly maxPollBytes: number;
    readonly maxConnections: number;
    readonly maxBytesBeforeLogin: number;
    readonly loginTimeoutMs: number;
    readonly frameTimeoutMs: number;
    readonly maxPartitions: number;
    /** For each partition. */
    readonly maxStoredOffsets: number;
  };
  /** Undefined on a node that stands alone. */
  readonly cluster: ClusterConfig | undefined;
  readonly logging: {
    readonly level: 'trace' | 'debug' | 'info' | 'warn' | 'error' | 'silent';
    readonly format: 'auto' | 'pretty' | 'json';
  };
  /** Every setting under its written name. The features read their sections here. */
  readonly values: SettingValues;
  /** What a relative path among `values` starts from; see `absolute`. */
  readonly baseDirectory: string;
  /** Undefined means: keep the stored root user, or generate a password at first start. */
  readonly root: { readonly username: string; readonly password: string } | undefined;
}
