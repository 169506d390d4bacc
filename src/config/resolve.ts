import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { resolveCluster } from './cluster.js';
import type { Config } from './config.js';
import { checkCredential } from './environment.js';
import { inspectMachine, type Machine } from './machine.js';
import { formatSize, MiB } from './quantities.js';
import { MIN_MEMORY_BUDGET_BYTES, type Settings, type SettingValues } from './settings.js';
import { badValue, checkValues, type Written, writtenIn } from './written.js';

export interface ResolveOptions {
  /** What a relative `system.path` starts from. */
  readonly cwd?: string | undefined;
  readonly root?: Config['root'];
  readonly machine?: Machine | undefined;
}

const MIN_SHARD_BYTES = 16 * MiB;
const MAX_AUTO_SHARDS = 16;
const MIN_ACCEPTOR_BYTES = 8 * MiB;
/** A thread's own heap is outside the budget, so a small budget gets none that it did not ask for. */
const AUTO_ACCEPTOR_BYTES = 128 * MiB;
const MAX_AUTO_ACCEPTORS = 16;
const MAX_AUTO_CACHE_BYTES = 64 * MiB;
const MAX_AUTO_OPEN_FILES = 8192;

/** Two CPUs in five, which is about the acceptors' part of the work, but none that the shards were given. */
function autoAcceptorCount(cpuCount: number, shardCount: number | undefined, budgetBytes: number): number {
  const leftCount = shardCount === undefined ? Infinity : Math.min(shardCount, cpuCount - shardCount);
  const count = Math.min(
    (cpuCount * 2) / 5,
    leftCount,
    budgetBytes / AUTO_ACCEPTOR_BYTES,
    MAX_AUTO_ACCEPTORS,
  );
  return Math.max(1, Math.floor(count));
}

function shareMachine({ system, acceptors, shards }: SettingValues, written: Written, machine: Machine) {
  const ceilingBytes =
    system.memory_budget ?? Math.max(MIN_MEMORY_BUDGET_BYTES, Math.floor(machine.memoryBytes / 4));
  const affordableCount = Math.floor(ceilingBytes / MIN_SHARD_BYTES);
  const { cpuCount } = machine;
  const acceptorCount = acceptors.count ?? autoAcceptorCount(cpuCount, shards.count, ceilingBytes);
  // A CPU is left for each acceptor, but they never get more than half.
  const wantedCount = cpuCount <= 2 ? cpuCount : Math.max(cpuCount - acceptorCount, Math.ceil(cpuCount / 2));
  const count = shards.count ?? Math.max(1, Math.min(wantedCount, MAX_AUTO_SHARDS, affordableCount));
  const budgetBytes = system.memory_budget ?? Math.min(ceilingBytes, (512 + 320 * count) * MiB);
  const budget = `system.memory_budget (${formatSize(budgetBytes)})`;
  if (count > affordableCount) {
    const reason = `each shard needs ${formatSize(MIN_SHARD_BYTES)} of ${budget}`;
    throw badValue(written, 'shards.count', `at most ${affordableCount}, because ${reason}`);
  }
  const affordableAcceptors = Math.floor(budgetBytes / MIN_ACCEPTOR_BYTES);
  if (acceptorCount > affordableAcceptors) {
    const reason = `each acceptor needs ${formatSize(MIN_ACCEPTOR_BYTES)} of ${budget}`;
    throw badValue(written, 'acceptors.count', `at most ${affordableAcceptors}, because ${reason}`);
  }
  const cacheBytes = shards.cache_size ?? Math.min(MAX_AUTO_CACHE_BYTES, Math.floor(budgetBytes / 8 / count));
  const maxCacheBytes = Math.floor(budgetBytes / 4 / count);
  if (cacheBytes > maxCacheBytes) {
    const reason = `the caches of all shards (${count}) may take a quarter of ${budget}`;
    throw badValue(written, 'shards.cache_size', `at most ${formatSize(maxCacheBytes)}, because ${reason}`);
  }
  return { budgetBytes, acceptorCount, count, cacheBytes };
}

export function absolute(cwd: string, path: string): string {
  return resolve(
    cwd,
    path.replace(/^~(?=$|[/\\])/, () => homedir()),
  );
}

function resolveTls({ tls }: SettingValues, cwd: string): Config['tls'] {
  const file = (path: string | undefined) => path && absolute(cwd, path);
  return {
    certFile: file(tls.cert_file),
    keyFile: file(tls.key_file),
    clientCaFile: file(tls.client_ca_file),
    revokedFile: file(tls.revoked_file),
    requireClientCertificate: tls.require_client_certificate,
    requireRevocationLists: tls.require_revocation_lists,
  };
}

export function resolveWritten(written: Written, options: ResolveOptions): Config {
  const { cwd = '.', root, machine = inspectMachine() } = options;
  const values = checkValues(written);
  const { system, tcp, http, websocket, quic, storage, topic, groups, limits, logging } = values;
  const { budgetBytes, acceptorCount, count, cacheBytes } = shareMachine(values, written, machine);
  return {
    system: {
      path: absolute(cwd, system.path),
      memoryBudgetBytes: budgetBytes,
    },
    tcp: { enabled: tcp.enabled, ...tcp.address, classicDialect: tcp.classic_dialect, tls: tcp.tls },
    http: {
      enabled: http.enabled,
      ...http.address,
      tls: http.tls,
      corsOrigins: http.cors_origins,
      digits: http.digits,
      maxRequestBytes: http.max_request_size,
      jwtExpiryMs: http.jwt_expiry,
    },
    websocket: {
      enabled: websocket.enabled,
      ...websocket.address,
      tls: websocket.tls,
      allowedOrigins: websocket.allowed_origins,
    },
    quic: { enabled: quic.enabled, ...quic.address },
    tls: resolveTls(values, cwd),
    acceptors: { count: acceptorCount },
    shards: { count, cacheBytes, stallTimeoutMs: values.shards.stall_timeout },
    storage: {
      segmentBytes: storage.segment_size,
      syncIntervalMs: storage.sync_interval,
      retentionIntervalMs: storage.retention_interval,
      maxOpenFiles:
        storage.max_open_files ?? Math.min(MAX_AUTO_OPEN_FILES, Math.floor(machine.openFileLimit / 2)),
    },
    encryption: {
      keyFile: values.encryption.key_file && absolute(cwd, values.encryption.key_file),
      key: values.encryption.key,
    },
    topic: {
      keyHash: topic.key_hash,
      durability: topic.durability,
      messageExpiryMs: topic.message_expiry,
      maxSizeBytes: topic.max_size,
      deduplication: topic.deduplication,
      deduplicationWindow: topic.deduplication_window,
    },
    groups: {
      rebalanceTimeoutMs: groups.rebalance_timeout,
      memberTimeoutMs: groups.member_timeout,
      commitGuard: groups.commit_guard,
    },
    limits: {
      maxFrameBytes: limits.max_frame_size,
      maxPollBytes: limits.max_poll_size,
      maxConnections: limits.max_connections,
      maxBytesBeforeLogin: limits.max_bytes_before_login,
      loginTimeoutMs: limits.login_timeout,
      frameTimeoutMs: limits.frame_timeout,
      maxPartitions: limits.max_partitions,
      maxStoredOffsets: limits.max_stored_offsets,
    },
    cluster: resolveCluster(values, (path) => absolute(cwd, path)),
    logging,
    values,
    baseDirectory: resolve(cwd),
    root,
  };
}

/** Checks an object shaped like `server.toml` and fills in the rest. Reads no settings file and no variable. */
export function resolveConfig(settings: Settings = {}, options: ResolveOptions = {}): Config {
  if (options.root) {
    checkCredential('username', options.root.username, 'root');
    checkCredential('password', options.root.password, 'root');
  }
  return resolveWritten(writtenIn(settings, 'settings'), options);
}
