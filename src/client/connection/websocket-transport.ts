import type { WebSocket } from 'ws';
import { nodeTlsOptions, type TlsSettings } from './tls.js';
import { deliver, type OpenTransport } from './transport.js';

/** The broker collects a message whole, so a large frame goes in several. */
const MESSAGE_BYTES = 256 * 1024;

export function webSocketTransport(tls: TlsSettings | undefined): OpenTransport {
  return (host, port, sink) => {
    const url = `${tls ? 'wss' : 'ws'}://${host.includes(':') ? `[${host}]` : host}:${port}/`;
    let webSocket: WebSocket | undefined;
    let failure: Error | undefined;
    let isClosed = false;
    const open = async () => {
      const ws = await import('ws');
      if (isClosed) return sink.closed(undefined);
      webSocket = new ws.WebSocket(url, { perMessageDeflate: false, ...(tls && nodeTlsOptions(tls)) })
        .on('upgrade', ({ socket }) => socket.unref())
        .on('open', () => sink.opened())
        .on('message', (bytes: Buffer) => deliver(sink, bytes, () => isClosed))
        .on('error', (error) => {
          failure = error;
        })
        .on('close', () => sink.closed(failure));
    };
    open().catch((error) => sink.closed(error));
    return {
      write(chunks, done) {
        for (const [index, chunk] of chunks.entries()) {
          for (let at = 0; at < chunk.length; at += MESSAGE_BYTES) {
            const isLast = index === chunks.length - 1 && at + MESSAGE_BYTES >= chunk.length;
            webSocket?.send(chunk.subarray(at, at + MESSAGE_BYTES), isLast ? done : undefined);
          }
        }
      },
      close() {
        isClosed = true;
        webSocket?.terminate();
      },
    };
  };
}
