import type { Command } from '../protocol/commands.js';
import type { Listener } from '../shards/partitions.js';

/** What the command table offers to every transport. */
export interface Service {
  connect(peer: Peer): ServiceClient;
}

/** One connection, as its transport describes it. */
export interface Peer {
  readonly transport: 'tcp';
  /** `host:port`. */
  readonly address: string;
  /** Ends the connection, telling the client why if its dialect can. `error` is a `BrokerError`. */
  evict(error: Error): void;
}

export interface ServiceClient {
  readonly loggedIn: boolean;
  /**
   * Checks permission and starts a command. It never throws: `call` hears the one outcome, which is
   * the command's entry in `Results`. True means that the connection's later commands must wait for
   * that outcome, as they do behind a login or a catalog change.
   */
  run(command: Command, call: Call<unknown>): boolean;
  /** The connection is gone. */
  close(): void;
}

export interface Call<T> extends Listener<T> {
  /** Set by a command that waits. The transport calls it on a cancel request or a disconnect. */
  cancel: (() => void) | undefined;
}
