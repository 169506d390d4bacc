/**
 * V8 compiles a function only after thousands of calls, and again when it meets a new kind of request. So a
 * broker that has just opened its ports plays every common request through its own threads, to a second catalog
 * and scratch partitions that no client can reach.
 */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { nowMicroseconds } from '../../base/clock.js';
import { messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { VERSION } from '../../base/version.js';
import { type Config, resolveConfig } from '../../config/index.js';
import { GiB, MiB } from '../../config/quantities.js';
import { Coordinator } from '../../core/coordinator.js';
import type { Keyring } from '../../log/keyring.js';
import { nodeDisk } from '../../log/node-disk.js';
import type { Acceptor } from '../../net/acceptor.js';
import { listen } from '../../net/listener.js';
import { createTcpServer } from '../../net/tcp-server.js';
import type { ShardPool } from '../../shards/link/pool.js';
import type { Partition } from '../../shards/partitions.js';
import { type KeptCalls, keepingCalls } from './kept-calls.js';
import type { Play } from './player-thread.js';

const DIRECTORY = 'galgo-warm-up';
/** It must never take the room that a client's message needs. */
const MIN_FREE_BYTES = GiB;
const MIN_FRAME_BYTES = MiB;

export interface WarmUpHost {
  readonly config: Config;
  readonly logger: Logger;
  readonly keyring: Keyring;
  readonly shards: ShardPool;
  readonly acceptor: Acceptor;
}

export interface WarmUp {
  /** Resolves once its thread and its files are gone. It never rejects. */
  readonly ended: Promise<void>;
  close(): Promise<void>;
}

export function startWarmUp(host: WarmUpHost): WarmUp {
  const stopper = new AbortController();
  const keptCalls: KeptCalls = new Map();
  const ended = warmUp(host, keptCalls, stopper.signal).catch((error) => {
    if (!stopper.signal.aborted) host.logger.info(`The warm-up ended early: ${messageOf(error)}`);
  });
  return {
    ended,
    close() {
      stopper.abort();
      keptCalls.clear();
      return ended;
    },
  };
}

async function warmUp(host: WarmUpHost, keptCalls: KeptCalls, signal: AbortSignal): Promise<void> {
  const { config, acceptor, logger } = host;
  const path = join(config.system.path, DIRECTORY);
  // A kill may have left its files.
  await nodeDisk.remove(path);
  if (!config.values.system.warm_up || acceptor.limits.maxFrameBytes < MIN_FRAME_BYTES) return;
  const { bavail, bsize } = await statfs(config.system.path);
  if (bavail * bsize < MIN_FREE_BYTES) return;
  signal.throwIfAborted();
  let requests: number;
  try {
    nodeDisk.makeDirectory(path);
    requests = await rehearse(host, path, keptCalls, signal);
  } finally {
    await nodeDisk.remove(path);
  }
  logger.debug({ requests }, 'Warmed up');
}

/** Resolves to the number of requests that were answered. */
async function rehearse(
  host: WarmUpHost,
  scratchPath: string,
  keptCalls: KeptCalls,
  signal: AbortSignal,
): Promise<number> {
  const { keyring, shards, acceptor, logger } = host;
  const root = { username: 'warm-up', password: randomBytes(16).toString('hex') };
  const opened: Partition[] = [];
  const service = await Coordinator.open({
    config: resolveConfig({ system: { path: scratchPath } }, { root }),
    disk: nodeDisk,
    keyring,
    partitions: {
      open(spec) {
        const partition = shards.open({ ...spec, scratchPath });
        opened.push(partition);
        return partition;
      },
      fetch: (...args) => shards.fetch(...args),
      // Its clients' numbers are not the broker's.
      dropClient: () => {},
      // The pool's own would remove a real stream's directory.
      removeDirectory: async () => {},
    },
    logger,
    version: VERSION,
    now: nowMicroseconds,
    root: () => root,
    listenerPorts: () => ({}),
  });
  try {
    const watched = keepingCalls(service, keptCalls);
    const wire = { classicDialect: '0.8', serverVersion: VERSION } as const;
    const server = await createTcpServer({
      logger,
      limits: acceptor.limits,
      trust: undefined,
      directSockets: true,
      accept: (channel, origin) => acceptor.accept(channel, wire, origin, watched),
    });
    const listener = await listen(server, 'tcp', { host: '127.0.0.1', port: 0, logger });
    try {
      return await play({ ...listener.address, ...root, shardCount: shards.shardCount }, signal);
    } finally {
      listener.stop();
    }
  } finally {
    await Promise.allSettled(opened.map((partition) => partition.destroy()));
    await service.close();
  }
}

async function play(workerData: Play, signal: AbortSignal): Promise<number> {
  signal.throwIfAborted();
  const worker = new Worker(new URL('./player-thread.js', import.meta.url), {
    name: 'warm-up',
    workerData,
    execArgv: [],
    resourceLimits: { maxYoungGenerationSizeMb: 2 },
  });
  // Only the first error is awaited, and another must not reach the broker.
  worker.on('error', () => {});
  try {
    const [requests] = await once(worker, 'message', { signal });
    return requests;
  } finally {
    await worker.terminate();
  }
}
