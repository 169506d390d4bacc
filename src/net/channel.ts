import type { SocketOwner } from '../base/sockets/socket-owner.js';
import type { Kernel } from '../kernel/kernel.js';

/** What a connection needs of its transport: bytes in, bytes out. */
export interface Channel {
  /** `host:port` of the client. */
  readonly address: string;
  /** The socket to lend to a shard; missing or negative if its bytes cannot be written past the channel. */
  readonly descriptor?: number;
  /** Nothing is read before this. */
  start(owner: ChannelOwner): void;
  pause(): void;
  resume(): void;
  /** Writes what the system takes at once, which may be nothing, and returns its length. */
  writeNow(pieces: readonly Uint8Array[]): number;
  /** One at a time. The pieces are borrowed until `done` is called or the channel has closed. */
  write(pieces: readonly Uint8Array[], done: () => void): void;
  /** Closes the channel if the client has reset it, even while it is paused. */
  checkPeer?(): void;
  /** Says that nothing more will be written. */
  end(): void;
  destroy(): void;
}

export interface ChannelOwner extends SocketOwner {
  readonly loggedIn: boolean;
  /** Over the memory that its targets lie in. */
  readonly kernel: Kernel;
  /** The client has ended a run of requests, and more may follow once those are answered. */
  whenAnswered(answered: () => void): void;
}
