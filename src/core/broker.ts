import { openDataDirectory } from '../log/data-directory.js';
import type { Report } from '../log/disk.js';
import { nodeDisk } from '../log/node-disk.js';
import { Acceptor } from '../net/acceptor.js';
import { RequestMemory } from '../net/request-memory.js';
import { listenTcp, type TcpListener } from '../net/tcp-listener.js';
import { nowMicroseconds } from '../shards/clock.js';
import { ShardPool } from '../shards/pool.js';
import { divideBudget } from './budget.js';
import type { Address } from './config/address.js';
import type { Config } from './config/config.js';
import type { Logger } from './logger.js';
import { openService } from './open-service.js';
import { rootCredentials } from './root-password.js';
import { VERSION } from './version.js';

export interface RunningBroker {
  readonly tcp: Address | undefined;
  /** Resolves if a shard dies. The broker has then begun to close its connections. */
  readonly failed: Promise<Error>;
  /** Answers what is under way, syncs, and ends every thread. */
  close(): Promise<void>;
}

/** Starts a broker on this thread and its shards. `directSockets` is there for testing the fallback. */
export async function openBroker(
  config: Config,
  logger: Logger,
  { directSockets = true } = {},
): Promise<RunningBroker> {
  const report: Report = (level, message, fields) => logger[level](fields, message);
  const closers: (() => unknown)[] = [];
  let closing: Promise<void> | undefined;
  const close = () => {
    closing ??= closeInReverse(closers);
    return closing;
  };
  let onDeath: (error: Error) => void = () => {};
  const failed = new Promise<Error>((resolve) => {
    onDeath = resolve;
  });

  try {
    const lock = await openDataDirectory(config.system.path, report);
    closers.push(() => lock.close());

    const budget = divideBudget(config);
    const { count } = config.shards;
    const memory = new RequestMemory(budget.arenaBytes, count);
    const shards = new ShardPool({ count, limits: budget.shard, arena: memory.memory, report, onDeath });
    closers.push(() => shards.stop());

    let tcp: TcpListener | undefined;
    const service = await openService({
      config,
      disk: nodeDisk,
      partitions: shards,
      logger,
      version: VERSION,
      now: nowMicroseconds,
      root: () => rootCredentials(config, logger),
      listenerPorts: () => (tcp ? { tcp: tcp.address.port } : {}),
    });
    closers.push(() => service.close());
    await shards.started();

    const { maxUnsentBytes } = budget;
    const acceptor = new Acceptor({ memory, service, shards, limits: config.limits, maxUnsentBytes, logger });
    closers.push(() => acceptor.drain());
    if (config.tcp.enabled) {
      const wire = { classicDialect: config.tcp.classicDialect, serverVersion: VERSION };
      tcp = await listenTcp({
        ...config.tcp,
        logger,
        directSockets,
        accept: (channel) => acceptor.accept(channel, wire),
      });
      closers.push(tcp.close);
    }
    // The death is the news; a failure to close after it adds nothing.
    void failed.then(close).catch(() => {});
    return { tcp: tcp?.address, failed, close };
  } catch (error) {
    await close().catch(() => {});
    throw error;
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
