import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { WebSocketServer } from 'ws';
import { type Listener, type ListenerOptions, listen } from './listener.js';
import { certifiedUserOf, createWebServer, type Security } from './tls-server.js';
import { WebSocketChannel } from './websocket-channel.js';

export interface WebSocketListenerOptions extends ListenerOptions, Security {
  readonly allowedOrigins: readonly string[];
}

const KEEP_ALIVE_MS = 60_000;

/** Browsers always name the page's origin; other clients need not. */
function isAllowed({ headers }: IncomingMessage, allowedOrigins: readonly string[]): boolean {
  const origin = headers.origin ?? headers['sec-websocket-origin'];
  return origin === undefined || allowedOrigins.some((allowed) => allowed === '*' || allowed === origin);
}

async function loadUpgrader({ limits, allowedOrigins }: WebSocketListenerOptions): Promise<WebSocketServer> {
  const ws = await import('ws');
  return new ws.WebSocketServer({
    noServer: true,
    clientTracking: false,
    autoPong: false,
    maxPayload: limits.maxFrameBytes,
    verifyClient: ({ req }, answer) =>
      answer(isAllowed(req, allowedOrigins), 403, 'This origin is not in websocket.allowed_origins.\n'),
  });
}

export async function listenWebSocket(options: WebSocketListenerOptions): Promise<Listener> {
  const { limits, accept } = options;
  const server = await createWebServer(options);
  let upgrader: Promise<WebSocketServer> | undefined;
  server.setTimeout(limits.loginTimeoutMs);
  server.on('request', (_, response) => {
    response
      .writeHead(426, { upgrade: 'websocket', connection: 'close' })
      .end("This is Galgo's WebSocket port.\n");
  });
  server.on('upgrade', async (request, socket: Socket, head) => {
    socket.on('error', () => {}).setKeepAlive(true, KEEP_ALIVE_MS);
    upgrader ??= loadUpgrader(options);
    (await upgrader).handleUpgrade(request, socket, head, (webSocket) => {
      const channel = new WebSocketChannel(webSocket, socket, limits.maxBytesBeforeLogin);
      accept(channel, { transport: 'websocket', certificate: certifiedUserOf(socket) });
    });
  });
  return listen(server, 'websocket', options);
}
