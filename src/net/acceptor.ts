import type { Logger } from '../base/logger.js';
import type { Config } from '../config/config.js';
import type { Service } from '../core/service.js';
import type { BrokerError } from '../protocol/errors.js';
import { createServerWire, type ServerWireOptions } from '../protocol/server-wire.js';
import type { ShardPort } from '../shards/link/port.js';
import { BufferBudget } from './buffer-budget.js';
import type { Channel } from './channel.js';
import type { ConnectionHost, ServerConnection } from './connection.js';
import { type ConnectionCounts, Tally } from './connection-counts.js';
import { IggyConnection } from './iggy-connection.js';
import type { Origin } from './listener.js';
import type { RequestMemory } from './request-memory.js';
import { LoanMemory } from './socket-loan.js';

const SWEEP_MS = 500;
const MAX_WARNINGS_A_SECOND = 10;
const DRAIN_MS = 5000;
const DRAIN_LINGER_MS = 50;

type AcceptorPort = Pick<
  ShardPort,
  | 'loans'
  | 'afterReplies'
  | 'isDelivering'
  | 'isCongested'
  | 'isPressed'
  | 'beginRead'
  | 'endRead'
  | 'hearSoon'
>;

export interface AcceptorOptions {
  readonly bufferBytes: number;
  readonly counts: ConnectionCounts;
  readonly memory: RequestMemory;
  readonly service: Service;
  readonly shards: AcceptorPort;
  readonly limits: Config['limits'];
  readonly logger: Logger;
}

/** Every connection of one thread, whatever its transport. */
export class Acceptor implements ConnectionHost {
  readonly memory: RequestMemory;
  readonly loans: LoanMemory;
  readonly buffers: BufferBudget;
  readonly service: Service;
  readonly #shards: AcceptorPort;
  readonly limits: Config['limits'];
  /** Called when a connection has come or gone. */
  onCountChanged: () => void = () => {};
  readonly #options: AcceptorOptions;
  /** With the tallies that each is counted in. */
  readonly #connections = new Map<ServerConnection, readonly Tally[]>();
  readonly #congested = new Set<ServerConnection>();
  readonly #sweeper: NodeJS.Timeout;
  readonly #scheduled: ServerConnection[] = [];
  #isCatchUpDue = false;
  #warningCount = 0;
  #warningsSinceMs = 0;
  #onEmpty: (() => void) | undefined;

  constructor(options: AcceptorOptions) {
    const { memory, limits, shards, bufferBytes, counts } = options;
    const { maxConnections } = counts.bounds;
    this.#options = options;
    this.memory = memory;
    this.loans = new LoanMemory(shards.loans, () => shards.hearSoon());
    this.service = options.service;
    this.buffers = new BufferBudget(bufferBytes);
    const maxFrameBytes = Math.min(limits.maxFrameBytes, memory.largestFrameBytes);
    this.limits = { ...limits, maxConnections, maxFrameBytes };
    this.#shards = shards;
    shards.afterReplies = this.#catchUp;
    const sweepMs = Math.max(10, Math.min(SWEEP_MS, limits.loginTimeoutMs / 2, limits.frameTimeoutMs / 2));
    this.#sweeper = setInterval(() => this.#sweep(sweepMs), sweepMs);
  }

  get connectionCount(): number {
    return this.#connections.size;
  }

  get isCongested(): boolean {
    return this.#shards.isCongested;
  }

  beginRead(): void {
    this.#shards.beginRead();
  }

  endRead(): void {
    this.#shards.endRead();
  }

  accept(channel: Channel, wireOptions: ServerWireOptions, origin: Origin): void {
    const wire = createServerWire(wireOptions);
    this.admit(
      channel,
      origin,
      (refusal) => new IggyConnection(this, this.service, channel, wire, origin, refusal),
    );
  }

  /** For any protocol. `connect` is given a refusal if the connection is past the limit. */
  admit(
    channel: Channel,
    origin: Origin,
    connect: (refusal: BrokerError | undefined) => ServerConnection,
  ): void {
    if (this.#onEmpty) {
      channel.destroy();
      return;
    }
    const { counts } = this.#options;
    const refusal = counts.tryTakePlace() ? undefined : counts.refusal();
    if (refusal && !counts.tryBeginRefusal()) {
      this.log('warn', channel.address, `Closing a connection: ${refusal.message}`);
      channel.destroy();
      return;
    }
    const tallies: Tally[] = [refusal ? Tally.refusals : Tally.places];
    if (origin.transport === 'tcp' || origin.transport === 'websocket') {
      counts.add(Tally.sockets, 1);
      tallies.push(Tally.sockets);
    }
    const connection = connect(refusal);
    this.#connections.set(connection, tallies);
    this.onCountChanged();
    channel.start(connection);
  }

  schedule(connection: ServerConnection): void {
    if (connection.isScheduled) return;
    connection.isScheduled = true;
    this.#scheduled.push(connection);
    if (this.#isCatchUpDue) return;
    this.#isCatchUpDue = true;
    if (!this.#shards.isDelivering) setImmediate(this.#catchUp);
  }

  whenUncongested(connection: ServerConnection): void {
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

  closed(connection: ServerConnection): void {
    for (const tally of this.#connections.get(connection) ?? []) this.#options.counts.add(tally, -1);
    this.#connections.delete(connection);
    this.onCountChanged();
    this.#congested.delete(connection);
    if (this.#connections.size === 0) this.#onEmpty?.();
  }

  /** Answers what is under way, and closes every connection. */
  async drain(): Promise<void> {
    await new Promise<void>((resolve) => {
      this.#onEmpty = resolve;
      for (const connection of this.#connections.keys()) connection.finish(DRAIN_MS, DRAIN_LINGER_MS);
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
      const connection = scheduled[index] as ServerConnection;
      connection.isScheduled = false;
      connection.catchUp();
    }
    if (scheduled.length > count) scheduled.splice(0, count);
    else while (scheduled.length > 0) scheduled.pop();
  };

  #sweep(elapsedMs: number): void {
    const pressure = {
      requests: this.memory.arena.hasWaiters,
      replies: this.#shards.isPressed || this.buffers.isShort,
    };
    for (const connection of this.#connections.keys()) connection.sweep(elapsedMs, pressure);
  }
}
