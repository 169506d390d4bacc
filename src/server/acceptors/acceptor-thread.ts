/** An acceptor on a thread of its own. Whatever it imports costs memory once for each acceptor. */
import type { Server } from 'node:net';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import type { Logger } from '../../base/logger.js';
import { VERSION } from '../../base/version.js';
import type { Trust } from '../../core/certs/trust.js';
import { Replica } from '../../core/views/replica.js';
import { traceRequests } from '../../metrics/telemetry/tracing.js';
import { Acceptor } from '../../net/acceptor.js';
import { ConnectionCounts } from '../../net/connection-counts.js';
import type { ServerOptions } from '../../net/listener.js';
import { RequestMemory } from '../../net/request-memory.js';
import { createTcpServer } from '../../net/tcp-server.js';
import { ShardPort } from '../../shards/link/port.js';
import { Arrivals } from './arrivals.js';
import {
  type AcceptorSetup,
  BEAT_MS,
  type FromAcceptor,
  Gauge,
  type LogLevel,
  type Order,
  type SocketTransport,
  type ToAcceptor,
} from './messages.js';

/** Log lines and spans past this many are dropped while the main thread is behind. */
const MAX_UNHEARD = 4096;

const setup = workerData as AcceptorSetup;
const parent = parentPort as MessagePort;
const gauges = new Int32Array(setup.gauges);

function tell(message: FromAcceptor): void {
  try {
    parent.postMessage(message);
  } catch {
    // An error's cause may hold what cannot be cloned, and its text says enough.
    const asText = (_: string, value: unknown) =>
      value instanceof Error ? (value.stack ?? value.message) : value;
    parent.postMessage(JSON.parse(JSON.stringify(message, asText)));
  }
}

function report(message: Extract<FromAcceptor, { type: 'log' | 'span' }>): void {
  if (Atomics.load(gauges, Gauge.unheardCount) >= MAX_UNHEARD) return;
  Atomics.add(gauges, Gauge.unheardCount, 1);
  tell(message);
}

// The thread lives on until the shards have stopped: its end would close sockets that they may be writing to.
process.on('uncaughtException', (error) => tell({ type: 'failed', error }));

const logAt = (level: LogLevel) =>
  setup.logLevels.includes(level)
    ? (...values: unknown[]) => report({ type: 'log', level, values })
    : () => {};
const logger = {
  trace: logAt('trace'),
  debug: logAt('debug'),
  info: logAt('info'),
  warn: logAt('warn'),
  error: logAt('error'),
  fatal: logAt('fatal'),
} as Logger;

const { config, bufferBytes, directSockets } = setup;
const counts = new ConnectionCounts(setup.connections, setup.counts);
const memory = new RequestMemory(setup.memory, setup.index);
const shards = new ShardPort(setup.port);
const partitions = setup.peers
  ? new (await import('../../cluster/peers/cluster-reads.js')).AttachedClusterPartitions(
      shards,
      setup.index,
      setup.peers,
    )
  : shards;
const replica = new Replica(setup.view, { config, logger, partitions });
const service = traceRequests(replica, config, (span) => report({ type: 'span', span }));
const acceptor = new Acceptor({
  bufferBytes,
  counts,
  memory,
  service,
  shards,
  limits: config.limits,
  logger,
});
const arrivals = new Arrivals(counts, gauges, (handshakeId) => tell({ type: 'handshakeEnded', handshakeId }));
const servers = new Map<SocketTransport, Server>();
let trust: Trust | undefined;

acceptor.onCountChanged = () => Atomics.store(gauges, Gauge.connectionCount, acceptor.connectionCount);
setInterval(() => Atomics.add(gauges, Gauge.beatCount, 1), BEAT_MS);

async function createServer(transport: SocketTransport): Promise<Server> {
  const wire = { classicDialect: config.tcp.classicDialect, serverVersion: VERSION };
  const accept: ServerOptions['accept'] = (channel, origin) => acceptor.accept(channel, wire, origin);
  const { limits } = acceptor;
  const options = {
    logger,
    accept,
    limits,
    connectionLimit: arrivals,
    trust: config[transport].tls ? trust : undefined,
  };
  if (transport === 'tcp') return createTcpServer({ ...options, directSockets });
  const { createWebSocketServer } = await import('../../net/websocket-server.js');
  const server = await createWebSocketServer({ ...options, ...config.websocket });
  // An HTTP server begins to time its clients' headers when it hears this.
  server.emit('listening');
  return server;
}

async function obey(order: Order): Promise<void> {
  switch (order.type) {
    case 'start':
      return replica.opened();
    case 'serve':
      servers.set(order.transport, await createServer(order.transport));
      return;
    case 'trust':
      if (trust) return trust.adopt(order.copy);
      trust = await (await import('../../core/certs/trust.js')).Trust.from(order.copy, config.tls, logger);
      return;
    case 'drain':
      arrivals.close();
      await acceptor.drain();
      // What its clients sent must be with the shards before they sync for the last time.
      await partitions.flushed();
  }
}

let obeying = Promise.resolve();
parent.on('message', (message: ToAcceptor) => {
  if (message.type === 'socket') {
    arrivals.take(message.descriptor, message.handshakeId, servers.get(message.transport) as Server);
  } else if (message.type === 'drop') {
    arrivals.drop(message.handshakeId);
  } else {
    obeying = obeying
      .then(() => obey(message))
      .then(
        () => tell({ type: 'done' }),
        (error) => tell({ type: 'done', error }),
      );
  }
});
