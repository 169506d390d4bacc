import { once } from 'node:events';
import type { AddressInfo, Server, Socket } from 'node:net';
import { messageOf, systemCode } from '../base/errors.js';
import type { Logger } from '../base/logger.js';
import { type Address, formatAddress } from '../config/address.js';
import type { AdvertisedTransport } from '../core/cluster.js';
import type { Peer } from '../core/service.js';
import type { Channel } from './channel.js';
import type { ConnectionLimit } from './connection-limit.js';

export { remoteAddress } from '../base/sockets/address.js';

/** Enough for a few thousand clients that reconnect at once. */
const BACKLOG = 4096;

export type Origin = Pick<Peer, 'transport' | 'certificate'>;

export interface Listener {
  readonly address: Address;
  /** Stops accepting. Open connections stay. */
  stop(): unknown;
  /** Ends whatever is left once the connections have drained. */
  close(): void;
}

/** What the server of a transport needs, on whichever thread it runs. */
export interface ServerOptions {
  readonly logger: Logger;
  readonly connectionLimit: Pick<ConnectionLimit, 'handOver'>;
  accept(channel: Channel, origin: Origin): void;
}

export interface ListenerOptions extends Address, ServerOptions {
  readonly connectionLimit: ConnectionLimit;
}

/** What `enabled = "auto"` forgives. */
export class ListenError extends Error {
  constructor(transport: AdvertisedTransport, address: Address, cause: unknown) {
    const reasons: Readonly<Record<string, string>> = {
      EADDRINUSE: `the port is in use. Stop the other program, or set GALGO_${transport.toUpperCase()}_ADDRESS.`,
      EACCES: 'this user may not use the port. Choose one above 1023.',
      EADDRNOTAVAIL: 'this machine has no such address.',
      ENOTFOUND: 'the host name is unknown.',
    };
    super(
      `Cannot listen on ${formatAddress(address)}: ${reasons[systemCode(cause) ?? ''] ?? messageOf(cause)}`,
      { cause },
    );
  }
}

export async function listen(
  server: Server,
  transport: AdvertisedTransport,
  { host, port, logger, connectionLimit }: Omit<ListenerOptions, 'accept'>,
): Promise<Listener> {
  try {
    await once(server.listen({ host, port, backlog: BACKLOG }), 'listening');
  } catch (error) {
    throw new ListenError(transport, { host, port }, error);
  }
  server.on('error', (error) => logger.warn(`Cannot accept a connection: ${error.message}`));
  // Those in the middle of a handshake are known to nobody else.
  const sockets = new Set<Socket>();
  server.prependListener('connection', (socket) => {
    sockets.add(socket.on('close', () => sockets.delete(socket)));
    connectionLimit.watch(socket);
  });
  return {
    address: { host, port: (server.address() as AddressInfo).port },
    stop: () => void server.close(),
    close() {
      for (const socket of sockets) socket.destroy();
    },
  };
}
