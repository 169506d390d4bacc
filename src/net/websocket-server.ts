import { createHash } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import type { Server, Socket } from 'node:net';
import { probeDirectSockets, SocketChannel } from '../base/sockets/socket-channel.js';
import type { ServerOptions } from './listener.js';
import { admitRequest } from './pipelining.js';
import { builtInHttp, certifiedUserOf, createWebServer, type Security } from './tls-server.js';
import { WebSocketChannel } from './websocket-channel.js';

export interface WebSocketServerOptions extends ServerOptions, Security {
  readonly allowedOrigins: readonly string[];
}

const KEEP_ALIVE_MS = 60_000;
/** RFC 6455 fixes it. */
const KEY_SUFFIX = '258EAFA5-E914-47DA-95CA-C5AB0DC85B11';

/** Browsers always name the page's origin; other clients need not. */
function isAllowed({ headers }: IncomingMessage, allowedOrigins: readonly string[]): boolean {
  const origin = headers.origin ?? headers['sec-websocket-origin'];
  return origin === undefined || allowedOrigins.some((allowed) => allowed === '*' || allowed === origin);
}

function responseHead(status: number, headers: Record<string, string | number | undefined>): string {
  const lines = Object.entries(headers).map(([name, value]) =>
    value === undefined ? '' : `${name}: ${value}\r\n`,
  );
  return `HTTP/1.1 ${status} ${builtInHttp().STATUS_CODES[status]}\r\n${lines.join('')}\r\n`;
}

function refuse(socket: Socket, status: number, reason: string): void {
  const headers = { Connection: 'close', 'Content-Length': reason.length, 'Sec-WebSocket-Version': 13 };
  socket.end(responseHead(status, headers) + reason, () => socket.destroy());
}

/** Undefined if the request is no WebSocket handshake. */
function acceptance({ method, headers }: IncomingMessage): string | undefined {
  const { upgrade, 'sec-websocket-key': key = '', 'sec-websocket-version': version } = headers;
  if (method !== 'GET' || upgrade?.toLowerCase() !== 'websocket') return undefined;
  if (!/^[+/\dA-Za-z]{22}==$/.test(key) || (version !== '13' && version !== '8')) return undefined;
  return responseHead(101, {
    Upgrade: 'websocket',
    Connection: 'Upgrade',
    'Sec-WebSocket-Accept': createHash('sha1')
      .update(key + KEY_SUFFIX)
      .digest('base64'),
    // It changes nothing, but a client that offers one hangs up unless it is taken.
    'Sec-WebSocket-Protocol': /^[^\s,]+/.exec(headers['sec-websocket-protocol'] ?? '')?.[0],
  });
}

export async function createWebSocketServer(options: WebSocketServerOptions): Promise<Server> {
  const { limits, connectionLimit, accept } = options;
  const server = await createWebServer(options);
  const canBeDirect = options.trust !== undefined || (await probeDirectSockets());
  server.setTimeout(limits.loginTimeoutMs);
  server.on('request', (request, response) => {
    if (!admitRequest(request, response)) return;
    response
      .writeHead(426, { upgrade: 'websocket', connection: 'close' })
      .end("This is Galgo's WebSocket port.\n");
  });
  server.on('upgrade', (request, socket: Socket, early) => {
    socket
      .on('error', () => {})
      .setKeepAlive(true, KEEP_ALIVE_MS)
      .setNoDelay()
      .setTimeout(0);
    const handshake = acceptance(request);
    if (handshake === undefined) return refuse(socket, 400, 'This is no WebSocket handshake.\n');
    if (!isAllowed(request, options.allowedOrigins)) {
      return refuse(socket, 403, 'This origin is not in websocket.allowed_origins.\n');
    }
    if (socket.destroyed) return;
    connectionLimit.handOver(socket);
    if (early.length > 0) socket.unshift(early);
    // Node's stream must hold nothing, and a socket that has answered an earlier request may still be writing.
    const carrier = new SocketChannel(socket, canBeDirect && early.length === 0 && socket.bytesWritten === 0);
    accept(new WebSocketChannel(carrier, Buffer.from(handshake, 'latin1')), {
      transport: 'websocket',
      certificate: certifiedUserOf(socket),
    });
  });
  return server;
}
