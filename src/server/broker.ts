import { join } from 'node:path';
import { performance } from 'node:perf_hooks';
import { nowMicroseconds } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { Logger } from '../base/logger.js';
import { VERSION } from '../base/version.js';
import type { Config } from '../config/config.js';
import { upgradeDirectory } from '../core/catalog/upgrade.js';
import { Trust } from '../core/certs/trust.js';
import { Coordinator } from '../core/coordinator.js';
import { loadKeys } from '../core/encryption-keys.js';
import { rootCredentials, warnOfLineBreaks } from '../core/root-password.js';
import { openDataDirectory } from '../log/data-directory.js';
import type { Report } from '../log/disk.js';
import { FormatGate } from '../log/format-gate.js';
import { checkKeys, listCurrentKey } from '../log/key-list.js';
import { Keyring } from '../log/keyring.js';
import { nodeDisk } from '../log/node-disk.js';
import { Acceptor } from '../net/acceptor.js';
import { ConnectionCounts } from '../net/connection-counts.js';
import { ConnectionLimit } from '../net/connection-limit.js';
import { listenOnPort } from '../net/port-channel.js';
import { createRequestMemory, RequestMemory } from '../net/request-memory.js';
import { ShardPool } from '../shards/link/pool.js';
import type { AcceptorLoad } from './acceptors/link.js';
import { fitToPlatform } from './acceptors/platform.js';
import type { AcceptorPool } from './acceptors/pool.js';
import { explainAddressSpace } from './address-space.js';
import { acceptorThreadCount, divideBudget, reportConnectionRoom } from './budget.js';
import type { ClusterMember } from './cluster.js';
import { Features } from './features.js';
import { type Addresses, Listeners } from './listeners.js';
import { checkMayStandAlone, detachIfAsked } from './standing-alone.js';

/** Scratch files that release 0.1 left in the data directory if it was killed as it started. */
const LEFTOVER_DIRECTORY = 'galgo-warm-up';

export interface RunningBroker {
  /** Of each transport that listens. */
  readonly addresses: Addresses;
  readonly tcp: Addresses['tcp'];
  /** Reads the certificate files again. If one is unusable this rejects, and the old ones stay. */
  reloadCertificates(): Promise<void>;
  /** The main thread's, and then that of each acceptor with a thread of its own. */
  acceptorLoads(): AcceptorLoad[];
  /** Resolves if a shard or an acceptor dies. The broker has then begun to close its connections. */
  readonly failed: Promise<Error>;
  /** Answers what is under way, syncs, and ends every thread. */
  close(): Promise<void>;
}

/**
 * Starts a broker on this thread and those of its shards and acceptors. `signal` ends a wait for etcd, and `directSockets` is
 * there for testing the fallback.
 */
export async function openBroker(
  wanted: Config,
  logger: Logger,
  { directSockets = true, signal }: { directSockets?: boolean; signal?: AbortSignal } = {},
): Promise<RunningBroker> {
  const { config, systemCalls } = await fitToPlatform(wanted, logger);
  const report: Report = (level, message, fields) => logger[level](fields, message);
  const closers: (() => unknown)[] = [];
  let closing: Promise<void> | undefined;
  const close = () => {
    closing ??= closeInReverse(closers);
    return closing;
  };
  let onDeath: (error: Error) => void = () => {};
  let hasFailed = false;
  const failed = new Promise<Error>((resolve) => {
    onDeath = (error) => {
      hasFailed = true;
      resolve(explainAddressSpace(error, config));
    };
  });

  warnOfLineBreaks(config, logger);
  try {
    const trust = await Trust.open(config.tls, logger);
    closers.push(() => trust.close());
    const keys = loadKeys(config.encryption);
    const keyring = new Keyring(keys);
    checkKeys(nodeDisk, config.system.path, keyring);
    const onClose = (closer: () => unknown) => closers.push(closer);
    const settings = config.cluster;
    if (!settings) checkMayStandAlone(config, logger);
    const enrolment =
      settings &&
      (await (
        await import('./cluster.js')
      ).checkCluster({ config, settings, keyring, logger, signal }, onClose));
    const lock = await openDataDirectory(config.system.path, report);
    closers.push(() => lock.close());
    await detachIfAsked(config, logger);
    await nodeDisk
      .remove(join(config.system.path, LEFTOVER_DIRECTORY))
      .catch((error) => logger.warn(`Cannot remove ${LEFTOVER_DIRECTORY}: ${messageOf(error)}`));

    const budget = divideBudget(config, keys);
    const { count } = config.shards;
    const workerCount = acceptorThreadCount(config);
    const memorySetup = createRequestMemory(
      budget.arenaBytes,
      count,
      1 + workerCount,
      budget.peers?.forwardedBytes,
    );
    const memory = new RequestMemory(memorySetup, 0);
    let pool: AcceptorPool | undefined;
    closers.push(() => pool?.terminate());
    const shards = new ShardPool({
      count,
      limits: budget.shard,
      arena: memory.memory,
      portCount: 1 + workerCount,
      archives: config.values.archive.enabled,
      report,
      onDeath,
    });
    let member: ClusterMember | undefined;
    closers.push(async () => {
      await shards.stop();
      if (!hasFailed) await member?.markCleanStop();
    });

    const listeners = new Listeners();
    const format = new FormatGate(nodeDisk, config.system.path);
    if (enrolment && budget.peers) {
      const { ClusterMember } = await import('./cluster.js');
      const parts = { pool: shards, memory: memorySetup, budget: budget.peers };
      member = await ClusterMember.open({ ...parts, enrolment, format, onFault: onDeath, onClose });
    }
    const coordinator = await Coordinator.open({
      member,
      config,
      format,
      disk: nodeDisk,
      keyring,
      partitions: member?.peers.partitions ?? shards,
      replicaCount: workerCount,
      logger,
      version: VERSION,
      now: nowMicroseconds,
      root: () => rootCredentials(config, logger),
      holderOf: (chain) => trust.holderOf(chain),
      listenerPorts: () =>
        Object.fromEntries(Object.entries(listeners.addresses).map(([name, { port }]) => [name, port])),
    });
    closers.push(
      () => coordinator.close(),
      () => member?.leave(),
    );
    await listCurrentKey(nodeDisk, config.system.path, keyring);
    await shards.started();
    await member?.join(coordinator.operations);

    const reloadCertificates = async () => {
      await trust.reload();
      await member?.peers.reloadCertificates();
    };
    const features = new Features(config);
    const service = features.traced(coordinator);
    const counts = new ConnectionCounts(budget.connections);
    const connectionLimit = new ConnectionLimit(counts);
    const acceptor = new Acceptor({
      bufferBytes: budget.bufferBytes.main,
      counts,
      memory,
      service,
      shards: shards.port,
      limits: config.limits,
      logger,
    });
    reportConnectionRoom(config, budget.connections, logger);
    closers.push(
      () => listeners.close(),
      () => Promise.all([acceptor.drain(), pool?.drain()]),
      () => listeners.stop(),
    );
    if (systemCalls) {
      const { AcceptorPool } = await import('./acceptors/pool.js');
      pool = new AcceptorPool({
        config,
        logger,
        trust,
        systemCalls,
        counts,
        connectionLimit,
        onDeath,
        warn: (address, message) => acceptor.log('warn', address, message),
        traced: (span) => features.recordSpan(span),
        setupOf: (index) => ({
          directSockets,
          memory: memorySetup,
          bufferBytes: budget.bufferBytes.worker,
          view: coordinator.addReplica(),
          port: shards.portSetup(index),
          peers: member?.peers.threadSetup(),
        }),
      });
      await pool.start();
    }
    const loopAtStart = performance.eventLoopUtilization();
    const acceptorLoads = () => {
      const busySeconds = performance.eventLoopUtilization(loopAtStart).active / 1000;
      return [
        { thread: 'main', busySeconds, connectionCount: acceptor.connectionCount },
        ...(pool?.loads() ?? []),
      ];
    };
    const wire = { classicDialect: config.tcp.classicDialect, serverVersion: VERSION };
    await features.start({
      coordinator,
      shards,
      archiveShards: shards,
      acceptorLoads,
      trust,
      reloadCertificates,
      listenLocally: (certificate, label) =>
        listenOnPort(label, (channel) => acceptor.accept(channel, wire, { transport: 'tcp', certificate })),
      onStarted: (feature) => closers.push(() => feature.close()),
    });
    await listeners.open({
      coordinator,
      format,
      service,
      config,
      logger,
      trust,
      acceptor,
      pool,
      connectionLimit,
      stall: (limitMs) => shards.stall(limitMs) ?? pool?.stall(limitMs),
      metrics: features.metrics,
      directSockets,
    });
    await member?.advertise(listeners.addresses);
    closers.push(() => hasFailed || member?.handOver());
    const { catalog } = coordinator.view;
    await upgradeDirectory({ disk: nodeDisk, root: config.system.path, format, catalog, logger });
    // The death is the news; a failure to close after it adds nothing.
    void failed.then(close).catch(() => {});
    const { addresses } = listeners;
    return {
      addresses,
      tcp: addresses.tcp,
      reloadCertificates,
      acceptorLoads,
      failed,
      close,
    };
  } catch (error) {
    await close().catch(() => {});
    throw explainAddressSpace(error, config);
  }
}

/** Runs every closer, and then throws the first failure. */
async function closeInReverse(closers: readonly (() => unknown)[]): Promise<void> {
  const failures: unknown[] = [];
  for (const closer of closers.toReversed()) {
    try {
      await closer();
    } catch (error) {
      failures.push(error);
    }
  }
  if (failures.length > 0) throw failures[0];
}
