import { createServer, type Server } from 'node:net';
import { probeDirectSockets, SERVER_OPTIONS, SocketChannel } from '../base/sockets/socket-channel.js';
import type { Trust } from '../core/certs/trust.js';
import type { ServerOptions } from './listener.js';
import { certifiedUserOf, createSecureServer, type Security } from './tls-server.js';

export interface TcpServerOptions extends ServerOptions, Security {
  /** False uses only Node's documented socket interface, at the cost of a copy. */
  readonly directSockets: boolean;
}

async function plainServer({
  directSockets,
  logger,
  connectionLimit,
  accept,
}: TcpServerOptions): Promise<Server> {
  const isDirect = directSockets && (await probeDirectSockets());
  if (directSockets && !isDirect) {
    logger.warn(
      'This Node cannot read sockets straight into shared memory, so each byte is copied once more.',
    );
  }
  return createServer(SERVER_OPTIONS, (socket) => {
    if (socket.destroyed) return;
    connectionLimit.handOver(socket);
    accept(new SocketChannel(socket, isDirect), { transport: 'tcp' });
  });
}

async function secureServer(options: TcpServerOptions, trust: Trust): Promise<Server> {
  const { directSockets, connectionLimit, accept } = options;
  const tls = await import('node:tls');
  const server = await createSecureServer(
    (tlsOptions) => tls.createServer({ ...SERVER_OPTIONS, ...tlsOptions }),
    trust,
    options,
  );
  return server.on('secureConnection', (socket) => {
    if (socket.destroyed) return;
    connectionLimit.handOver(socket);
    accept(new SocketChannel(socket, directSockets), {
      transport: 'tcp',
      certificate: certifiedUserOf(socket),
    });
  });
}

export function createTcpServer(options: TcpServerOptions): Promise<Server> {
  return options.trust ? secureServer(options, options.trust) : plainServer(options);
}
