import type { Config } from '../core/config/config.js';
import type { Logger } from '../core/logger.js';
import type { Service } from '../core/service.js';
import { BrokerError } from '../protocol/errors.js';
import { createServerWire, type ServerWireOptions } from '../protocol/server-wire.js';
import type { ShardPool } from '../shards/pool.js';
import type { Channel } from './channel.js';
import { Connection, type ConnectionHost } from './connection.js';
import type { Origin } from './listener.js';
import type { RequestMemory } from './request-memory.js';
import { LoanMemory } from './socket-loan.js';

const SWEEP_MS = 500;
/** Connections past the limit that are let in to be told so. Any more are closed unheard. */
const MAX_REFUSING = 32;
const MAX_WARNINGS_A_SECOND = 10;
const DRAIN_MS = 5000;
const DRAIN_LINGER_MS = 50;

export interface AcceptorOptions {
  readonly memory: RequestMemory;
  readonly service: Service;
  readonly shards: ShardPool;
  readonly limits: Config['limits'];
  /** Over all connections. Past it, those that do not read are dropped. */
  readonly maxUnsentBytes: number;
  readonly logger: Logger;
}

/** Every connection of one thread, whatever its transport. */
export class Acceptor implements ConnectionHost {
  readonly memory: RequestMemory;
  readonly loans: LoanMemory;
  readonly service: Service;
  readonly shards: ShardPool;
  readonly limits: Config['limits'];
  readonly #options: AcceptorOptions;
  readonly #connections = new Set<Connection>();
  readonly #refusing = new Set<Connection>();
  readonly #uncounted = new Set<Connection>();
  readonly #congested = new Set<Connection>();
  readonly #sweeper: NodeJS.Timeout;
  readonly #scheduled: Connection[] = [];
  #isCatchUpDue = false;
  #warningCount = 0;
  #warningsSinceMs = 0;
  #onEmpty: (() => void) | undefined;

  constructor(options: AcceptorOptions) {
    const { memory, limits, shards } = options;
    this.#options = options;
    this.memory = memory;
    this.loans = new LoanMemory(shards.loans, () => shards.hearSoon());
    this.service = options.service;
    this.limits = { ...limits, maxFrameBytes: Math.min(limits.maxFrameBytes, memory.largestFrameBytes) };
    this.shards = shards;
    shards.afterReplies = this.#catchUp;
    const sweepMs = Math.max(10, Math.min(SWEEP_MS, limits.loginTimeoutMs / 2, limits.frameTimeoutMs / 2));
    this.#sweeper = setInterval(() => this.#sweep(sweepMs), sweepMs);
  }

  get isCongested(): boolean {
    return this.shards.isCongested;
  }

  beginRead(): void {
    this.shards.beginRead();
  }

  endRead(): void {
    this.shards.endRead();
  }

  /** A connection to a `service` other than the broker's is the warm-up's, and takes no client's place. */
  accept(channel: Channel, wireOptions: ServerWireOptions, origin: Origin, service = this.service): void {
    const { maxConnections } = this.limits;
    const isCounted = service === this.service;
    const countedSize = this.#connections.size - this.#refusing.size - this.#uncounted.size;
    const isFull = isCounted && countedSize >= maxConnections;
    const refusal = isFull
      ? new BrokerError('featureUnavailable', `The broker has its limit of ${maxConnections} connections.`)
      : undefined;
    if (this.#onEmpty || (refusal && this.#refusing.size >= MAX_REFUSING)) {
      if (refusal) this.log('warn', channel.address, `Closing a connection: ${refusal.message}`);
      channel.destroy();
      return;
    }
    const connection = new Connection(this, service, channel, createServerWire(wireOptions), origin, refusal);
    this.#connections.add(connection);
    if (refusal) this.#refusing.add(connection);
    if (!isCounted) this.#uncounted.add(connection);
    channel.start(connection);
  }

  schedule(connection: Connection): void {
    if (connection.isScheduled) return;
    connection.isScheduled = true;
    this.#scheduled.push(connection);
    if (this.#isCatchUpDue) return;
    this.#isCatchUpDue = true;
    if (!this.shards.isDelivering) setImmediate(this.#catchUp);
  }

  whenUncongested(connection: Connection): void {
    if (this.isCongested) this.#congested.add(connection);
    else this.schedule(connection);
  }

  /** Warnings are rationed, as any client can cause them. */
  log(level: 'debug' | 'warn', address: string, message: string): void {
    if (level === 'warn' && performance.now() - this.#warningsSinceMs > 1000) {
      this.#warningsSinceMs = performance.now();
      this.#warningCount = 0;
    }
    const isRationed = level === 'warn' && ++this.#warningCount > MAX_WARNINGS_A_SECOND;
    this.#options.logger[isRationed ? 'debug' : level]({ client: address }, message);
  }

  closed(connection: Connection): void {
    this.#connections.delete(connection);
    this.#refusing.delete(connection);
    this.#uncounted.delete(connection);
    this.#congested.delete(connection);
    if (this.#connections.size === 0) this.#onEmpty?.();
  }

  /** Answers what is under way, and closes every connection. */
  async drain(): Promise<void> {
    await new Promise<void>((resolve) => {
      this.#onEmpty = resolve;
      for (const connection of this.#connections) connection.finish(DRAIN_MS, DRAIN_LINGER_MS);
      if (this.#connections.size === 0) resolve();
    });
    clearInterval(this.#sweeper);
  }

  readonly #catchUp = (): void => {
    if (this.#congested.size > 0 && !this.isCongested) {
      for (const connection of this.#congested) this.schedule(connection);
      this.#congested.clear();
    }
    // Those that are scheduled meanwhile wait for the next time, so that no connection keeps the thread.
    const scheduled = this.#scheduled;
    const count = scheduled.length;
    this.#isCatchUpDue = false;
    for (let index = 0; index < count; index++) {
      const connection = scheduled[index] as Connection;
      connection.isScheduled = false;
      connection.catchUp();
    }
    if (scheduled.length > count) scheduled.splice(0, count);
    else while (scheduled.length > 0) scheduled.pop();
  };

  #sweep(elapsedMs: number): void {
    let unsentBytes = 0;
    for (const connection of this.#connections) unsentBytes += connection.unsentBytes;
    const pressure = {
      requests: this.memory.arena.hasWaiters,
      replies: this.shards.isPressed || unsentBytes > this.#options.maxUnsentBytes,
    };
    for (const connection of this.#connections) connection.sweep(elapsedMs, pressure);
  }
}
