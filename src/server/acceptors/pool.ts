import { createServer, type Server, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { descriptorOf, SERVER_OPTIONS } from '../../base/sockets/socket-channel.js';
import type { SystemCalls } from '../../base/system-calls.js';
import type { Config } from '../../config/config.js';
import type { Trust } from '../../core/certs/trust.js';
import type { RequestSpan } from '../../metrics/telemetry/tracing.js';
import { type ConnectionCounts, Tally } from '../../net/connection-counts.js';
import type { ConnectionLimit } from '../../net/connection-limit.js';
import { remoteAddress } from '../../net/listener.js';
import { AcceptorLink, type AcceptorLoad } from './link.js';
import { type AcceptorSetup, BEAT_MS, type LogLevel, type Order, type SocketTransport } from './messages.js';

const LOG_LEVELS: readonly LogLevel[] = ['trace', 'debug', 'info', 'warn', 'error', 'fatal'];
/** A thread that runs has closed its connections well before this. */
const DRAIN_MS = 10_000;
/** Node opens many of a thread's modules at the same time. */
const DESCRIPTORS_TO_LOAD = 128;

export interface AcceptorPoolOptions {
  readonly config: Config;
  readonly logger: Logger;
  readonly trust: Trust;
  readonly systemCalls: SystemCalls;
  readonly counts: ConnectionCounts;
  readonly connectionLimit: ConnectionLimit;
  /** Called once for each thread, in order. */
  setupOf(
    index: number,
  ): Pick<AcceptorSetup, 'directSockets' | 'memory' | 'bufferBytes' | 'view' | 'port' | 'peers'>;
  traced(span: RequestSpan): void;
  /** It must ration them, as clients can cause them. */
  warn(address: string, message: string): void;
  onDeath(error: Error): void;
}

/** Secrets are kept in functions, which cannot be cloned either. */
function withoutSecrets<Value>(value: Value): Value {
  if (typeof value === 'function') return undefined as Value;
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, withoutSecrets(each)])) as Value;
}

/** The acceptors that have threads of their own, and the dealing of sockets to them. */
export class AcceptorPool {
  readonly #options: AcceptorPoolOptions;
  readonly #links: AcceptorLink[] = [];
  /** A stall is timed from the last beat that was seen, so somebody must keep looking. */
  readonly #beatTimer = setInterval(() => this.stall(Infinity), BEAT_MS).unref();
  #lastChosen = -1;

  constructor(options: AcceptorPoolOptions) {
    this.#options = options;
  }

  /** Before any client connects. Resolves once every thread runs, and has the certificates if it needs them. */
  async start(): Promise<void> {
    const { config, logger, trust, counts, setupOf, traced, onDeath } = this.#options;
    const common = {
      config: withoutSecrets({ ...config, root: undefined }),
      connections: counts.bounds,
      counts: counts.buffer,
      logLevels: LOG_LEVELS.filter((level) => logger.isLevelEnabled(level)),
    };
    const owner = { logger, traced, died: onDeath };
    // No client has any yet, so their descriptors are free.
    const startingAtOnce = Math.ceil(counts.bounds.maxSockets / DESCRIPTORS_TO_LOAD);
    for (let index = 1; index <= config.acceptors.count; index++) {
      this.#links.push(new AcceptorLink({ ...setupOf(index), ...common, index }, owner));
      if (index % startingAtOnce === 0) await this.#orderAll({ type: 'start' });
    }
    await this.#orderAll({ type: 'start' });
    if (![config.tcp, config.websocket].some(({ enabled, tls }) => enabled && tls)) return;
    const shareTrust = async () => this.#orderAll({ type: 'trust', copy: await trust.copy() });
    trust.onReload(shareTrust);
    await shareTrust();
  }

  /** A server for the main thread to listen with. Each socket that it accepts goes to one of the threads. */
  async createServer(transport: SocketTransport): Promise<Server> {
    await this.#orderAll({ type: 'serve', transport });
    return createServer(SERVER_OPTIONS, (socket) => {
      try {
        this.#deal(transport, socket);
      } catch (error) {
        this.#options.warn(remoteAddress(socket), `Cannot accept a connection: ${messageOf(error)}`);
      }
      socket.destroy();
    });
  }

  loads(): AcceptorLoad[] {
    return this.#links.map((link) => link.load);
  }

  /** Names an acceptor that has made no progress for `limitMs`. */
  stall(limitMs: number): string | undefined {
    const stalls = this.#links.map((link) => ({ index: link.index, ms: Math.round(link.stalledMs()) }));
    const stall = stalls.find(({ ms }) => ms >= limitMs);
    return stall && `Acceptor ${stall.index} has been stuck in one piece of work for ${stall.ms} ms.`;
  }

  /** Answers what is under way, and closes every connection. A dead thread has been reported already. */
  async drain(): Promise<void> {
    const drained = Promise.allSettled(this.#links.map((link) => link.order({ type: 'drain' })));
    await Promise.race([drained, sleep(DRAIN_MS, undefined, { ref: false })]);
  }

  /** Only once the shards have stopped, as it closes sockets that may be lent to them. */
  async terminate(): Promise<void> {
    clearInterval(this.#beatTimer);
    await Promise.all(this.#links.map((link) => link.terminate()));
  }

  async #orderAll(order: Order): Promise<void> {
    await Promise.all(this.#links.map((link) => link.order(order)));
  }

  #deal(transport: SocketTransport, socket: Socket): void {
    const { config, systemCalls, counts, connectionLimit } = this.#options;
    const descriptor = descriptorOf(socket);
    // The connection limit has turned it away.
    if (descriptor === undefined) return;
    const link = this.#leastLoaded();
    if (!link.isAlive) return;
    const copy = systemCalls.duplicate(descriptor);
    counts.add(Tally.sockets, 1);
    connectionLimit.handOver(socket);
    const hasHandshake = transport === 'websocket' || config.tcp.tls;
    link.give(
      transport,
      copy,
      hasHandshake ? (drop) => connectionLimit.watchElsewhere(socket, drop) : undefined,
    );
  }

  /** Equals take turns, so that short connections are spread too. */
  #leastLoaded(): AcceptorLink {
    const links = this.#links;
    const inTurn = links.map(
      (_, step) => links[(this.#lastChosen + 1 + step) % links.length] as AcceptorLink,
    );
    const chosen = inTurn.reduce((least, link) => (link.socketCount < least.socketCount ? link : least));
    this.#lastChosen = links.indexOf(chosen);
    return chosen;
  }
}
