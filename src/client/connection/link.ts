import { setMaxListeners } from 'node:events';
import type { Identifier } from '../../protocol/records.js';
import { backoffMs } from '../backoff.js';
import { Nodes } from '../cluster/nodes.js';
import { throughElections } from '../cluster/retry.js';
import { BrokerCommands } from '../commands/broker-commands.js';
import { abortedBy, ClientError, hasCode, isTransient, MAX_TIMER_MS, numberOption } from '../errors.js';
import type { Address } from './addresses.js';
import { BufferPool } from './buffer-pool.js';
import { type Call, type CallOptions, checkCallOptions } from './call.js';
import { Connection } from './connection.js';
import type { ConnectionSettings } from './options.js';

const PRODUCERS_PER_SESSION = 2 ** 20;

interface Waiter {
  settle(outcome: Connection | Error): void;
}

/** A connection that is opened again whenever a call needs it. Only a waiting call keeps the process alive. */
export class Link extends BrokerCommands {
  /** Resolves to why it closed: `close`, a refused login, or too many attempts. It never rejects. */
  readonly closed: Promise<ClientError>;
  /** @internal */
  readonly settings: ConnectionSettings;
  /** @internal For the sealed batches of all its producers. */
  readonly batchPool = new BufferPool();
  /** @internal Undefined unless the broker is part of a cluster. */
  nodes: Nodes | undefined;
  readonly #retries: number;
  readonly #delayMs: number;
  readonly #maxDelayMs: number;
  readonly #waiters = new Set<Waiter>();
  readonly #memberships = new Map<string, readonly [Identifier, Identifier, Identifier]>();
  readonly #closing = new AbortController();
  #announceClosed: (reason: ClientError) => void = () => {};
  #connection: Connection | undefined;
  #isReconnecting = false;
  #lastFailure: Error | undefined;
  #reason: ClientError | undefined;
  #producerCount = 0;
  #changeCount = 0;
  /** Should a restored broker repeat a session's number, its producers still differ. */
  readonly #firstProducerIndex = Math.floor(Math.random() * PRODUCERS_PER_SESSION);

  /** @internal */
  constructor(settings: ConnectionSettings) {
    super();
    const { retries, delayMs, maxDelayMs } = settings.reconnect;
    this.settings = settings;
    this.#retries = numberOption('reconnect.retries', retries, Infinity, 0);
    this.#delayMs = numberOption('reconnect.delayMs', delayMs, 50);
    this.#maxDelayMs = numberOption('reconnect.maxDelayMs', maxDelayMs, Math.max(2000, this.#delayMs));
    this.closed = new Promise((resolve) => {
      this.#announceClosed = resolve;
    });
  }

  /** @internal One attempt, so that a wrong address is reported at once. */
  async open(signal: AbortSignal | undefined, addresses?: readonly Address[]): Promise<this> {
    this.#connection = await this.#makeHome(
      await Connection.openWith(this.settings, signal, addresses),
      signal,
    );
    return this;
  }

  get isConnected(): boolean {
    return this.#connection?.isClosed === false;
  }

  /** @internal Rises whenever a topic's partitions or options may have changed. */
  get layoutVersion(): number {
    return (this.nodes?.version ?? 0) + this.#changeCount;
  }

  /** Whether the broker, when last reached, was new enough to store keys, tombstones and headers of any length. */
  get storesKeys(): boolean {
    return this.#connection?.storesKeys === true;
  }

  /** @internal The open connection, once there is one. */
  connected(timeoutMs: number, signal?: AbortSignal): Promise<Connection> {
    return new Promise((resolve, reject) => {
      if (this.#reason) throw this.#reason;
      if (signal?.aborted) throw abortedBy(signal);
      if (this.isConnected) return resolve(this.#connection as Connection);
      const abort = () => waiter.settle(abortedBy(signal as AbortSignal));
      const timeOut = () => waiter.settle(this.#unreachable('timeout', 'Could not reconnect in time.'));
      const timer = setTimeout(timeOut, Math.max(1, Math.min(timeoutMs, MAX_TIMER_MS)));
      const waiter: Waiter = {
        settle: (outcome) => {
          clearTimeout(timer);
          signal?.removeEventListener('abort', abort);
          this.#waiters.delete(waiter);
          if (outcome instanceof Error) reject(outcome);
          else resolve(outcome);
        },
      };
      signal?.addEventListener('abort', abort);
      this.#waiters.add(waiter);
      if (!this.#isReconnecting) void this.#reconnect();
    });
  }

  /** @internal A call is sent again only if that is harmless, or if it never left. */
  run<T>(call: Call<T>, options?: CallOptions): Promise<T> {
    checkCallOptions(options);
    const done = this.onConnection(
      (connection, limits) => connection.run(call, limits),
      options,
      call.repeatable,
    );
    if (this.nodes === undefined || !call.mayBlock) return done;
    return done.finally(() => {
      this.#changeCount += 1;
    });
  }

  /** @internal For calls that must share one connection. If that is lost, `work` starts again on the next. */
  async onConnection<T>(
    work: (connection: Connection, limits: CallOptions) => Promise<T>,
    options?: CallOptions,
    repeatable = true,
  ): Promise<T> {
    let timeoutMs = numberOption('timeoutMs', options?.timeoutMs, this.settings.timeoutMs);
    const deadlineMs = performance.now() + timeoutMs;
    const signal = options?.signal;
    for (;;) {
      const connection = this.isConnected
        ? (this.#connection as Connection)
        : await this.connected(timeoutMs, signal);
      try {
        timeoutMs = Math.max(1, deadlineMs - performance.now());
        if (!connection.isInCluster) return await work(connection, { signal, timeoutMs });
        return await throughElections(
          (limits) => work(connection, limits),
          { signal, timeoutMs },
          repeatable,
        );
      } catch (error) {
        const isLost = error instanceof ClientError && error.code === 'connectionLost';
        timeoutMs = deadlineMs - performance.now();
        if (!isLost || (error.outcomeUnknown && !repeatable) || timeoutMs < 1) throw error;
      }
    }
  }

  /** @internal No other producer of this broker has it, or ever will. */
  newProducerId(): bigint {
    const session = this.#connection?.session?.session;
    if (session === undefined) throw new ClientError('invalidArgument', 'A producer needs a login.');
    const index = this.#producerCount++;
    // A new session brings new ids. Half of them are kept for the time until then.
    if (index === PRODUCERS_PER_SESSION / 2) {
      this.#connection?.drop(new ClientError('connectionLost', 'The session has run out of producer ids.'));
    }
    if (index >= PRODUCERS_PER_SESSION) throw new ClientError('bufferFull', 'There are too many producers.');
    return (
      BigInt(session) * BigInt(PRODUCERS_PER_SESSION) +
      BigInt((this.#firstProducerIndex + index) % PRODUCERS_PER_SESSION)
    );
  }

  /** The group is joined again after each reconnection, until `leaveGroup`. */
  override async joinGroup(stream: Identifier, topic: Identifier, group: Identifier, call?: CallOptions) {
    await super.joinGroup(stream, topic, group, call);
    this.#memberships.set(JSON.stringify([stream, topic, group]), [stream, topic, group]);
    return undefined;
  }

  override leaveGroup(stream: Identifier, topic: Identifier, group: Identifier, call?: CallOptions) {
    this.#memberships.delete(JSON.stringify([stream, topic, group]));
    return super.leaveGroup(stream, topic, group, call);
  }

  override async logout(call?: CallOptions) {
    await super.logout(call);
    this.nodes?.noteLogout();
    return undefined;
  }

  async close(): Promise<void> {
    this.#end(new ClientError('closed', 'The client is closed.'));
  }

  #end(reason: ClientError): void {
    if (this.#reason) return;
    this.#reason = reason;
    this.#closing.abort();
    void this.#connection?.close();
    for (const waiter of this.#waiters) waiter.settle(reason);
    this.#announceClosed(reason);
  }

  #unreachable(code: 'timeout' | 'closed', message: string): ClientError {
    const cause = this.#lastFailure;
    return new ClientError(code, cause ? `${message} ${cause.message}` : message, { cause });
  }

  async #reconnect(): Promise<void> {
    this.#isReconnecting = true;
    this.#lastFailure = undefined;
    for (let attempt = 1; this.#waiters.size > 0; attempt++) {
      if (attempt > this.#retries || (this.#lastFailure && !isTransient(this.#lastFailure))) {
        this.#end(this.#unreachable('closed', 'The client has given up reconnecting.'));
        break;
      }
      // Also before the first attempt, or a broker that accepts and then drops us would be hammered.
      const delayMs = backoffMs(attempt, this.#delayMs, this.#maxDelayMs);
      if (attempt > 1 || this.nodes?.spare() === undefined)
        await new Promise((resolve) => setTimeout(resolve, delayMs).unref());
      try {
        if (this.#waiters.size > 0) await this.#openAgain();
      } catch (error) {
        this.#lastFailure = error as Error;
      }
    }
    this.#isReconnecting = false;
  }

  async #makeHome(connection: Connection, signal: AbortSignal | undefined): Promise<Connection> {
    if (!connection.isInCluster) return connection;
    setMaxListeners(0, this.#closing.signal);
    this.nodes ??= new Nodes(this.settings, this.#closing.signal);
    await this.nodes.makeHome(connection, signal).catch(async (error) => {
      await connection.close();
      throw error;
    });
    return connection;
  }

  async #openAgain(): Promise<void> {
    const { signal } = this.#closing;
    const addresses = this.nodes?.addresses(this.#connection?.address);
    const connection = this.nodes?.spare() ?? (await Connection.openWith(this.settings, signal, addresses));
    await this.#makeHome(connection, signal);
    for (const [key, group] of this.#memberships) {
      await throughElections((limits) => connection.joinGroup(...group, limits), this.settings).catch(
        (error) => {
          if (!hasCode(error, 'connectionLost', 'timeout', 'notLeader', 'outcomeUnknown'))
            this.#memberships.delete(key);
        },
      );
    }
    if (this.#reason) return connection.close();
    this.#connection = connection;
    this.#producerCount = 0;
    for (const waiter of this.#waiters) waiter.settle(connection);
  }
}
