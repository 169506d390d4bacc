import type { Address } from './address.js';
import { ConfigError } from './config-error.js';
import type { SettingValues } from './settings.js';

const MIN_SECRET_LENGTH = 16;

/** Absolute paths. */
export interface TlsFiles {
  readonly caFile: string | undefined;
  readonly certFile: string | undefined;
  readonly keyFile: string | undefined;
}

export interface ClusterConfig {
  readonly name: string;
  /** Undefined takes the name that the node has, or at its first start makes one. */
  readonly nodeName: string | undefined;
  readonly rack: string | undefined;
  readonly etcd: TlsFiles & {
    readonly urls: readonly string[];
    readonly login: { readonly username: string; readonly password: () => string } | undefined;
  };
  /** Where it listens for other nodes. */
  readonly address: Address;
  /** At least one of these two is set. */
  readonly secret: (() => string) | undefined;
  readonly tls: { readonly [File in keyof TlsFiles]: string } | undefined;
  /** How long a link may be silent before its node is taken for dead. */
  readonly failureTimeoutMs: number;
  /** How long a copy may lag before it leaves the in-sync set. */
  readonly lagTimeoutMs: number;
  readonly leaseMs: number;
  /** For all the copies that this node refills together. It may be `Infinity`. */
  readonly refillBytesPerSecond: number;
}

/** Undefined for a node that stands alone. */
export function resolveCluster(
  { cluster }: SettingValues,
  absolute: (path: string) => string,
): ClusterConfig | undefined {
  if (cluster.etcd.length === 0) return undefined;
  const together = (...keys: (keyof typeof cluster)[]) => {
    const missing = keys.filter((key) => cluster[key] === undefined);
    if (missing.length === 0 || missing.length === keys.length) return;
    const given = keys.find((key) => cluster[key] !== undefined);
    throw new ConfigError(`cluster.${given} is set, so cluster.${missing[0]} must be too.`);
  };
  together('ca_file', 'cert_file', 'key_file');
  together('etcd_cert_file', 'etcd_key_file');
  together('etcd_username', 'etcd_password');
  if (cluster.detach) throw new ConfigError('Both cluster.etcd and cluster.detach are set. Keep one.');
  const file = (path: string | undefined) => path && absolute(path);
  const [caFile, certFile, keyFile] = [cluster.ca_file, cluster.cert_file, cluster.key_file].map(file);
  const tls = caFile && certFile && keyFile ? { caFile, certFile, keyFile } : undefined;
  const { secret, etcd_username: username, etcd_password: password } = cluster;
  if (secret === undefined && tls === undefined) {
    throw new ConfigError(
      'The nodes of a cluster must prove who they are. Give each the same cluster.secret (GALGO_CLUSTER_SECRET), or set cluster.ca_file, cert_file and key_file.',
    );
  }
  if (secret !== undefined && secret().length < MIN_SECRET_LENGTH) {
    throw new ConfigError(
      `cluster.secret must have at least ${MIN_SECRET_LENGTH} characters. "openssl rand -hex 32" prints a good one.`,
    );
  }
  return {
    name: cluster.name,
    nodeName: cluster.node_name,
    rack: cluster.rack,
    etcd: {
      urls: cluster.etcd,
      caFile: file(cluster.etcd_ca_file),
      certFile: file(cluster.etcd_cert_file),
      keyFile: file(cluster.etcd_key_file),
      login: username !== undefined && password !== undefined ? { username, password } : undefined,
    },
    address: cluster.address,
    secret,
    tls,
    failureTimeoutMs: cluster.failure_timeout,
    lagTimeoutMs: cluster.lag_timeout,
    leaseMs: cluster.lease,
    refillBytesPerSecond: cluster.refill_rate,
  };
}
