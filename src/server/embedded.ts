import { randomBytes } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createLogger } from '../base/logger.js';
import { DEFAULT_ROOT } from '../config/environment.js';
import { type Config, formatAddress, resolveConfig, type Settings } from '../config/index.js';
import { localAddress, localRootCredentials } from '../core/root-password.js';
import { openBroker, type RunningBroker } from './broker.js';
import { type Addresses, formatAddresses } from './listeners.js';

/** The sections of `server.toml`, and two things that only a program can give. */
export interface BrokerOptions extends Settings {
  /** By default the user `iggy` with a random password, which `url` holds. */
  readonly root?: { readonly username: string; readonly password: string } | undefined;
  /** Takes each log line. By default warnings and errors go to standard error. */
  readonly log?: ((line: string) => void) | undefined;
}

export interface Broker extends AsyncDisposable {
  /** A connection string for `connect`, with the root user's password if that is known. */
  readonly url: string;
  /** `host:port` of the TCP listener. */
  readonly address: string;
  /** `host:port` for Kafka's clients, if `kafka.enabled` is set. */
  readonly kafkaAddress: string | undefined;
  /** `host:port` of each transport that listens. */
  readonly addresses: { readonly [Transport in keyof Addresses]?: string };
  /** Reads the certificate files again. If one is unusable this rejects, and the old ones stay. */
  reloadCertificates(): Promise<void>;
  /** The data directory. */
  readonly path: string;
  /** Resolves if a fault stops the broker. It never rejects. */
  readonly failed: Promise<Error>;
  /** Answers what is under way, syncs, ends every thread, and removes the directory if it is temporary. */
  close(): Promise<void>;
}

/** Runs a broker in this process. Unless told otherwise it has one acceptor, one shard, free ports and a temporary directory. */
export async function startBroker({ root, log, ...settings }: BrokerOptions = {}): Promise<Broker> {
  const temporary = settings.system?.path === undefined ? await mkdtemp(join(tmpdir(), 'galgo-')) : undefined;
  const removeTemporary = async () => {
    if (temporary) await rm(temporary, { recursive: true, force: true });
  };
  try {
    const { system, acceptors, shards, logging } = settings;
    const config = resolveConfig(
      {
        ...settings,
        system: { ...system, path: system?.path ?? temporary },
        tcp: onFreePort(settings.tcp),
        http: onFreePort(settings.http),
        websocket: onFreePort(settings.websocket),
        quic: onFreePort(settings.quic),
        kafka: onFreePort(settings.kafka),
        acceptors: { ...acceptors, count: acceptors?.count ?? 1 },
        shards: { ...shards, count: shards?.count ?? 1 },
        logging: { ...logging, level: logging?.level ?? 'warn' },
      },
      {
        root:
          root ?? (temporary ? { ...DEFAULT_ROOT, password: randomBytes(16).toString('hex') } : undefined),
      },
    );
    const write = log ?? ((line: string) => void process.stderr.write(line));
    const running = await openBroker(config, createLogger(config.logging, 0, { write }));
    const close = () => running.close().finally(removeTemporary);
    return { ...describe(config, running), close, [Symbol.asyncDispose]: close };
  } catch (error) {
    await removeTemporary();
    throw error;
  }
}

function onFreePort(listener: Settings['quic']) {
  return { ...listener, address: listener?.address ?? '127.0.0.1:0' };
}

function describe(config: Config, running: RunningBroker) {
  const local = localAddress(config);
  const root = localRootCredentials(config, local);
  const address = formatAddress({ host: local.host, port: running.tcp?.port ?? local.port });
  const login = root ? `${encodeURIComponent(root.username)}:${encodeURIComponent(root.password)}@` : '';
  const addresses = formatAddresses(running.addresses);
  return {
    url: `galgo://${login}${address}${config.tcp.tls ? '?tls=true' : ''}`,
    address,
    kafkaAddress: addresses.kafka,
    addresses,
    reloadCertificates: running.reloadCertificates,
    path: config.system.path,
    failed: running.failed,
  };
}
