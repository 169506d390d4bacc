import { APPS_SETTINGS } from './features/apps.js';
import { ARCHIVE_SETTINGS } from './features/archive.js';
import { CLUSTER_SETTINGS } from './features/cluster.js';
import { CONNECTORS_SETTINGS } from './features/connectors.js';
import { KAFKA_SETTINGS } from './features/kafka.js';
import { METRICS_SETTINGS } from './features/metrics.js';
import {
  address,
  count,
  directory,
  duration,
  fileOr,
  flag,
  flagOrAuto,
  oneOf,
  orAuto,
  origins,
  orUnlimited,
  secretOrNone,
  size,
} from './kinds.js';
import { DAY_MS, GiB, KiB, MiB } from './quantities.js';
import { type Setting, setting } from './setting.js';

/** Iggy has a certificate for each transport; Galgo has one for all. */
function iggyTlsVariables(key: string): string[] {
  return ['TCP_TLS', 'WEBSOCKET_TLS', 'HTTP_TLS', 'QUIC_CERTIFICATE'].map((part) => `IGGY_${part}_${key}`);
}

export const MIN_MEMORY_BUDGET_BYTES = 32 * MiB;

/** Well below the 24.8 days at which Node's timers overflow and fire at once. */
const interval = duration(1, 7 * DAY_MS);

/** Every key, once. Files, environment variables and error messages all follow from this table. */
export const SETTINGS = {
  system: {
    path: setting(directory, 'local_data', 'IGGY_SYSTEM_PATH', 'IGGY_PATH'),
    memory_budget: setting(orAuto(size(MIN_MEMORY_BUDGET_BYTES)), 'auto'),
    /** It has no effect, and is accepted for the files that set it. */
    warm_up: setting(flag, true),
  },
  tcp: {
    enabled: setting(flag, true, 'IGGY_TCP_ENABLED'),
    address: setting(address, '127.0.0.1:8090', 'IGGY_TCP_ADDRESS'),
    classic_dialect: setting(oneOf('0.6', '0.7', '0.8'), '0.8'),
    tls: setting(flag, false, 'IGGY_TCP_TLS_ENABLED'),
  },
  http: {
    enabled: setting(flagOrAuto, 'auto', 'IGGY_HTTP_ENABLED'),
    address: setting(address, '127.0.0.1:3000', 'IGGY_HTTP_ADDRESS'),
    tls: setting(flag, false, 'IGGY_HTTP_TLS_ENABLED'),
    cors_origins: setting(origins, 'none'),
    digits: setting(oneOf('either', 'id'), 'either'),
    max_request_size: setting(size(4 * KiB, 16 * MiB), '4 MiB'),
    jwt_expiry: setting(duration(1000), '1h'),
  },
  websocket: {
    enabled: setting(flagOrAuto, 'auto', 'IGGY_WEBSOCKET_ENABLED'),
    address: setting(address, '127.0.0.1:8092', 'IGGY_WEBSOCKET_ADDRESS'),
    tls: setting(flag, false, 'IGGY_WEBSOCKET_TLS_ENABLED'),
    allowed_origins: setting(origins, 'none'),
  },
  quic: {
    enabled: setting(flagOrAuto, 'auto', 'IGGY_QUIC_ENABLED'),
    address: setting(address, '127.0.0.1:8080', 'IGGY_QUIC_ADDRESS'),
  },
  tls: {
    cert_file: setting(fileOr('auto'), 'auto', ...iggyTlsVariables('CERT_FILE')),
    key_file: setting(fileOr('auto'), 'auto', ...iggyTlsVariables('KEY_FILE')),
    client_ca_file: setting(fileOr('none'), 'none'),
    client_ca_key_file: setting(fileOr('none'), 'none'),
    revoked_file: setting(fileOr('none'), 'none'),
    require_client_certificate: setting(flag, false),
    require_revocation_lists: setting(flag, false),
  },
  acceptors: {
    count: setting(orAuto(count(1, 64)), 'auto'),
  },
  shards: {
    count: setting(orAuto(count(1, 256)), 'auto'),
    cache_size: setting(orAuto(size(0, GiB)), 'auto'),
    stall_timeout: setting(duration(1000, 7 * DAY_MS), '30s'),
  },
  storage: {
    segment_size: setting(size(4 * KiB, GiB), '1 GiB'),
    sync_interval: setting(interval, '1s'),
    retention_interval: setting(interval, '5s'),
    max_open_files: setting(orAuto(count(16, 1_000_000)), 'auto'),
  },
  encryption: {
    key_file: setting(fileOr('none'), 'none'),
    key: setting(secretOrNone, 'none'),
  },
  topic: {
    key_hash: setting(oneOf('murmur3', 'xxh32', 'murmur2'), 'murmur3'),
    durability: setting(oneOf('replicated', 'persisted'), 'replicated'),
    message_expiry: setting(orUnlimited(duration(1)), 'unlimited'),
    max_size: setting(orUnlimited(size(4 * KiB)), 'unlimited'),
    deduplication: setting(flag, false),
    deduplication_window: setting(count(1, 10_000_000), 10_000),
  },
  groups: {
    rebalance_timeout: setting(interval, '30s'),
    member_timeout: setting(interval, '36s'),
    commit_guard: setting(flag, true),
  },
  limits: {
    max_frame_size: setting(size(4 * KiB, 256 * MiB), '64 MiB'),
    max_poll_size: setting(size(4 * KiB, 64 * MiB), '16 MiB'),
    max_connections: setting(count(1, 1_000_000), 4096),
    max_bytes_before_login: setting(size(KiB, MiB), '4 KiB'),
    login_timeout: setting(interval, '30s'),
    frame_timeout: setting(interval, '30s'),
    max_partitions: setting(count(1, 1_000_000), 100_000),
    max_stored_offsets: setting(count(1, 1_000_000), 4096),
  },
  ...CLUSTER_SETTINGS,
  ...KAFKA_SETTINGS,
  ...METRICS_SETTINGS,
  ...ARCHIVE_SETTINGS,
  ...APPS_SETTINGS,
  ...CONNECTORS_SETTINGS,
  logging: {
    level: setting(oneOf('trace', 'debug', 'info', 'warn', 'error', 'silent'), 'info'),
    format: setting(oneOf('auto', 'pretty', 'json'), 'auto'),
  },
};

type Table = typeof SETTINGS;

/** Settings as they are written: the shape of `server.toml`, with any key left out. */
export type Settings = {
  readonly [Section in keyof Table]?: {
    readonly [Key in keyof Table[Section]]?: string | number | boolean | readonly string[] | undefined;
  };
};

/** Settings once each has been checked by itself. */
export type SettingValues = {
  readonly [Section in keyof Table]: {
    readonly [Key in keyof Table[Section]]: Table[Section][Key] extends Setting<infer Value> ? Value : never;
  };
};

export const ALL_SETTINGS = Object.entries(SETTINGS).flatMap(([section, keys]) =>
  Object.entries<Setting<unknown>>(keys).map(([key, declared]) => ({
    ...declared,
    section,
    key,
    name: `${section}.${key}`,
    variable: `GALGO_${section}_${key}`.toUpperCase(),
  })),
);
