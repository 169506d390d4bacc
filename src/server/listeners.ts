import type { Logger } from '../base/logger.js';
import { VERSION } from '../base/version.js';
import { type Address, formatAddress, isLoopback } from '../config/address.js';
import type { Config, ListenerConfig } from '../config/config.js';
import type { Trust } from '../core/certs/trust.js';
import type { AdvertisedTransport as Transport } from '../core/cluster.js';
import type { Coordinator } from '../core/coordinator.js';
import type { CoordinatorClient, Service } from '../core/service.js';
import { listenHttp } from '../http/listener.js';
import type { FormatGate } from '../log/format-gate.js';
import type { MetricSources } from '../metrics/sources.js';
import type { Acceptor } from '../net/acceptor.js';
import type { ConnectionLimit } from '../net/connection-limit.js';
import { ListenError, type Listener, type ListenerOptions, listen } from '../net/listener.js';
import { listenQuic } from '../net/quic-listener.js';
import { createTcpServer } from '../net/tcp-server.js';
import { createWebSocketServer } from '../net/websocket-server.js';
import type { AcceptorPool } from './acceptors/pool.js';

export type Addresses = { readonly [Name in Transport]?: Address };

export interface ListenersOptions {
  readonly coordinator: Coordinator;
  readonly format: FormatGate;
  readonly config: Config;
  readonly logger: Logger;
  readonly trust: Trust;
  /** The main thread's. */
  readonly acceptor: Acceptor;
  /** If there is one, it serves TCP and WebSocket. */
  readonly pool: AcceptorPool | undefined;
  readonly connectionLimit: ConnectionLimit;
  /** Names a thread that has made no progress for `limitMs`. */
  stall(limitMs: number): string | undefined;
  readonly service: Service<CoordinatorClient>;
  readonly metrics: MetricSources;
  readonly directSockets: boolean;
}

const TITLES = { tcp: 'TCP', http: 'HTTP', websocket: 'WebSocket', quic: 'QUIC', kafka: 'Kafka' } as const;

export function formatAddresses(addresses: Addresses): { [Name in Transport]?: string } {
  return Object.fromEntries(
    Object.entries(addresses).map(([name, address]) => [name, formatAddress(address)]),
  );
}

/** The listener of each transport that is switched on. */
export class Listeners {
  readonly #open = new Map<Transport, Listener>();

  get addresses(): Addresses {
    return Object.fromEntries(Array.from(this.#open, ([transport, { address }]) => [transport, address]));
  }

  async open(options: ListenersOptions): Promise<void> {
    const { service, config, logger, trust, acceptor, pool, connectionLimit, metrics, stall, directSockets } =
      options;
    const wire = { classicDialect: config.tcp.classicDialect, serverVersion: VERSION };
    const accept: ListenerOptions['accept'] = (channel, origin) => acceptor.accept(channel, wire, origin);
    const { memory, buffers } = acceptor;
    const shards = {
      get isCongested() {
        return acceptor.isCongested;
      },
      stall,
    };
    const shared = { logger, accept, buffers, connectionLimit, limits: acceptor.limits };
    const trustIf = (tls: boolean) => (tls ? trust : undefined);
    const { tcp, http, websocket, quic } = config;
    const warn = (address: string, message: string) => acceptor.log('warn', address, message);
    const { view, grants } = options.coordinator;
    const httpHost = {
      ...shared,
      config,
      warn,
      memory,
      service,
      shards,
      metrics,
      cluster: view.cluster,
      grants,
    };

    await this.#add('tcp', tcp, logger, async () => {
      const server =
        pool?.createServer('tcp') ?? createTcpServer({ ...shared, trust: trustIf(tcp.tls), directSockets });
      return listen(await server, 'tcp', { ...shared, ...tcp });
    });
    await this.#add('http', http, logger, () => listenHttp(httpHost, trustIf(http.tls)));
    await this.#add('websocket', websocket, logger, async () => {
      const server =
        pool?.createServer('websocket') ??
        createWebSocketServer({ ...shared, ...websocket, trust: trustIf(websocket.tls) });
      return listen(await server, 'websocket', { ...shared, ...websocket });
    });
    await this.#add('quic', quic, logger, () => listenQuic({ ...shared, ...quic, trust }));
    const { kafka } = config.values;
    await this.#add('kafka', { ...kafka, ...kafka.address }, logger, async () => {
      const { listenKafka } = await import('../kafka/listener.js');
      const listener = await listenKafka({ ...options, trust: trustIf(kafka.tls) });
      metrics.kafkaGroups = listener.groupLags;
      return listener;
    });
  }

  async stop(): Promise<void> {
    await Promise.all(Array.from(this.#open.values(), (listener) => listener.stop()));
  }

  close(): void {
    for (const listener of this.#open.values()) listener.close();
  }

  async #add(
    transport: Transport,
    settings: ListenerConfig & { readonly tls?: boolean },
    logger: Logger,
    open: () => Promise<Listener>,
  ): Promise<void> {
    if (!settings.enabled) return;
    try {
      this.#open.set(transport, await open());
    } catch (error) {
      if (settings.enabled !== 'auto' || !(error instanceof ListenError)) throw error;
      logger.info(`${TITLES[transport]} is off. ${error.message}`);
      return;
    }
    if (settings.tls !== false || isLoopback(settings.host)) return;
    logger.warn(
      `${TITLES[transport]} on ${formatAddress(settings)} takes passwords in clear from the network. Set ${transport}.tls.`,
    );
  }
}
