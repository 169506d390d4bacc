import { Dialects } from '../../protocol/dialects.js';
import { Operation } from '../../protocol/frames.js';
import { clientVersion, registrationReply, writeCredentials } from '../../protocol/login.js';
import { CLUSTER_SUFFIX, GALGO_SDK_NAME, KEYS_SUFFIX, ProtocolVersion } from '../../protocol/releases.js';
import { BrokerCommands } from '../commands/broker-commands.js';
import { ClientError, MAX_TIMER_MS } from '../errors.js';
import { needsNewerBroker } from '../messages/keys.js';
import { optionCheck } from '../warnings.js';
import type { Address } from './addresses.js';
import { type Call, type CallOptions, checkCallOptions } from './call.js';
import { firstToOpen } from './first-to-open.js';
import {
  CONNECTION_OPTIONS,
  type ConnectionOptions,
  type ConnectionSettings,
  type Credentials,
  settingsFrom,
} from './options.js';
import { Pipeline } from './pipeline.js';
import { watchForSilence } from './silence.js';

export const SDK_VERSION = '0.1.0';

const checkOptions = optionCheck<ConnectionOptions>('A connection', CONNECTION_OPTIONS);

export interface Session {
  readonly userId: number;
  /** Never given out twice by one broker. */
  readonly session: number;
  readonly serverVersion: string;
}

function registration(credentials: Credentials, isIdle: boolean): Call<Session> {
  return {
    isIdle,
    operation: Operation.register,
    code: 0,
    repeatable: false,
    write(writer) {
      const protocolVersion = ProtocolVersion.current;
      clientVersion.write(writer, {
        protocolVersion,
        sdkName: GALGO_SDK_NAME,
        sdkVersion: SDK_VERSION + KEYS_SUFFIX,
      });
      writeCredentials(writer, Dialects.galgo, credentials);
    },
    read({ reader }) {
      const { userId, session, serverVersion } = registrationReply.read(reader);
      return { userId, session, serverVersion };
    },
  };
}

/** One logged-in connection, with every command. It does not reconnect: `Client` does. */
export class Connection extends BrokerCommands implements AsyncDisposable {
  /** @internal */
  readonly address: Address;
  readonly #pipeline: Pipeline;
  #isInCluster = false;
  #storesKeys = false;
  #session: Session | undefined;

  private constructor(settings: ConnectionSettings, address: Address) {
    super();
    this.address = address;
    this.#pipeline = new Pipeline(settings, address);
  }

  static async open(target: string | ConnectionOptions = {}): Promise<Connection> {
    const options = typeof target === 'string' ? { url: target } : target;
    checkOptions(options);
    return Connection.openWith(settingsFrom(options), options.signal);
  }

  /** @internal */
  static openWith(
    settings: ConnectionSettings,
    signal: AbortSignal | undefined,
    addresses = settings.addresses,
  ): Promise<Connection> {
    return firstToOpen(addresses, (address, abort) => Connection.openAt(settings, address, abort), signal);
  }

  /** @internal If it `isIdle`, the attempt does not keep the process alive. */
  static async openAt(
    settings: ConnectionSettings,
    address: Address,
    signal: AbortSignal | undefined,
    isIdle = false,
  ): Promise<Connection> {
    const connection = new Connection(settings, address);
    try {
      if (settings.credentials) {
        connection.#loggedIn(await connection.run(registration(settings.credentials, isIdle), { signal }));
      } else {
        await connection.ping({ signal });
      }
    } catch (error) {
      await connection.close();
      throw error;
    }
    connection.#keepAlive(settings.heartbeatMs);
    return connection;
  }

  /** Undefined if it was opened without credentials. */
  get session(): Session | undefined {
    return this.#session;
  }

  /** Whether the broker is new enough to store keys, tombstones and headers of any length. */
  get storesKeys(): boolean {
    return this.#storesKeys;
  }

  /** @internal */
  get isInCluster(): boolean {
    return this.#isInCluster;
  }

  get isClosed(): boolean {
    return this.#pipeline.isClosed;
  }

  /** Resolves to why the connection ended. It never rejects. */
  get closed(): Promise<ClientError> {
    return this.#pipeline.closed;
  }

  /** @internal */
  run<T>(call: Call<T>, options?: CallOptions): Promise<T> {
    checkCallOptions(options);
    if (call.needsKeyedFrames && !this.storesKeys)
      return Promise.reject(
        needsNewerBroker("messages' keys, tombstones, and headers that are empty or longer than 255 bytes"),
      );
    return this.#pipeline.run(call, options);
  }

  /** @internal Ends a connection that has stopped answering. */
  drop(cause: ClientError): void {
    this.#pipeline.close(new ClientError('connectionLost', cause.message, { cause }));
  }

  /** @internal For a client that has other nodes to go to. */
  dropWhenSilent(): void {
    watchForSilence(this.#pipeline, this.address, (cause) => this.drop(cause));
  }

  /** Calls in flight fail with `closed`. */
  async close(): Promise<void> {
    this.#pipeline.close(new ClientError('closed', 'The connection is closed.'));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #loggedIn({ userId, session, serverVersion }: Session): void {
    const isKeyed = serverVersion.endsWith(KEYS_SUFFIX);
    const version = isKeyed ? serverVersion.slice(0, -KEYS_SUFFIX.length) : serverVersion;
    this.#isInCluster = version.endsWith(CLUSTER_SUFFIX);
    this.#session = {
      userId,
      session,
      serverVersion: this.#isInCluster ? version.slice(0, -CLUSTER_SUFFIX.length) : version,
    };
    this.#pipeline.session = session;
    this.#storesKeys = isKeyed;
    if (isKeyed) this.#pipeline.dialect = Dialects.galgoKeyed;
  }

  #keepAlive(heartbeatMs: number): void {
    const beat = async () => {
      await this.ping().catch((error) => {
        if (error.code === 'timeout') this.drop(error);
      });
      if (!this.isClosed) timer.refresh();
    };
    const timer = setTimeout(beat, Math.min(heartbeatMs, MAX_TIMER_MS)).unref();
    void this.closed.then(() => clearTimeout(timer));
  }
}
