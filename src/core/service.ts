import type { Command, InTopic } from '../protocol/commands.js';
import type { Listener } from '../shards/partitions.js';
import type { Grant } from './clients/grant.js';

/** What the command table offers to every transport. */
export interface Service<Client extends ServiceClient = ServiceClient> {
  connect(peer: Peer): Client;
}

/** One connection, as its transport describes it. */
export interface Peer {
  readonly transport: 'tcp' | 'websocket' | 'quic' | 'http';
  /** `host:port`. */
  readonly address: string;
  /** What its checked client certificate says, if it showed one. */
  readonly certificate?: CertifiedUser | undefined;
  /** Ends the connection, telling the client why if its dialect can. `error` is a `BrokerError`. */
  evict(error: Error): void;
}

export interface CertifiedUser {
  readonly username: string;
  /** The name of the only stream that the connection may see, whoever logs in on it. */
  readonly namespace: string | undefined;
  /** In microseconds. It does not log in a user who got the name from another after this. */
  readonly issuedAt?: number | undefined;
  /** It and the intermediates that vouch for it, as DER in base64, so that it can be checked again later. */
  readonly chain?: string | undefined;
  /** Whether the certificate has been revoked or has expired since it was shown. */
  isWithdrawn?(): boolean;
}

/** As much of a command as its rights depend on. */
export type Intent = Pick<Command, 'kind'> & Partial<InTopic>;

export interface ServiceClient {
  readonly loggedIn: boolean;
  /** Whether its user has any right that calls for a large request. */
  readonly mayWrite: boolean;
  /**
   * Checks permission and starts a command. It never throws: `call` hears the one outcome, which is
   * the command's entry in `Results`. True means that the connection's later commands must wait for
   * that outcome, as they do behind a login or a catalog change.
   */
  run(command: Command, call: Call<unknown>): boolean;
  /** The connection is gone. */
  close(): void;
}

/** A client on the coordinator's own thread, where HTTP runs. */
export interface CoordinatorClient extends ServiceClient {
  /** Throws what `run` would refuse such a command with for lack of rights, before it has been read. */
  authorize(intent: Intent): void;
  /** Its login, for `resume` on a later connection. */
  readonly grant: Grant | undefined;
  resume(grant: Grant): void;
}

export interface Call<T> extends Listener<T> {
  /** Set by a command that waits. The transport calls it on a cancel request or a disconnect. */
  cancel: (() => void) | undefined;
  /** See `Listener.lendSocket`. `result` is what is known before the shard has run the command. */
  templateFor?(result: T): number;
}
