import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { type Address, formatAddress } from '../core/config/address.js';
import type { Logger } from '../core/logger.js';
import { messageOf, systemCode } from '../log/errors.js';
import type { Channel } from './channel.js';
import { probeDirectSockets, SERVER_OPTIONS, SocketChannel } from './socket-channel.js';

/** Enough for a few thousand clients that reconnect at once. */
const BACKLOG = 4096;

const REASONS: Readonly<Record<string, string>> = {
  EADDRINUSE: 'the port is in use. Stop the other program, or set GALGO_TCP_ADDRESS.',
  EACCES: 'this user may not use the port. Choose one above 1023.',
  EADDRNOTAVAIL: 'this machine has no such address.',
  ENOTFOUND: 'the host name is unknown.',
};

export interface TcpListener {
  readonly address: Address;
  /** Stops accepting. Open connections stay. */
  close(): void;
}

export interface TcpListenerOptions extends Address {
  readonly logger: Logger;
  /** False uses only Node's documented socket interface, at the cost of a copy. */
  readonly directSockets: boolean;
  accept(channel: Channel): void;
}

export async function listenTcp(options: TcpListenerOptions): Promise<TcpListener> {
  const { host, port, logger, accept } = options;
  const isDirect = options.directSockets && (await probeDirectSockets());
  if (options.directSockets && !isDirect) {
    logger.warn(
      'This Node cannot read sockets straight into shared memory, so each byte is copied once more.',
    );
  }
  const server = createServer(SERVER_OPTIONS, (socket) => accept(new SocketChannel(socket, isDirect)));
  try {
    await once(server.listen({ host, port, backlog: BACKLOG }), 'listening');
  } catch (error) {
    const reason = REASONS[systemCode(error) ?? ''] ?? messageOf(error);
    throw new Error(`Cannot listen on ${formatAddress(options)}: ${reason}`, { cause: error });
  }
  server.on('error', (error) => logger.warn(`Cannot accept a connection: ${error.message}`));
  return { address: { host, port: (server.address() as AddressInfo).port }, close: () => server.close() };
}
