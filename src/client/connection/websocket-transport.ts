import type { WebSocket } from 'ws';
import { nodeTlsOptions, type TlsSettings } from './tls.js';
import { authority, deliver, eachPart, type OpenTransport } from './transport.js';

/** The broker collects a message whole, so a large frame goes in several. */
const MESSAGE_BYTES = 256 * 1024;

export function webSocketTransport(tls: TlsSettings | undefined, path: string): OpenTransport {
  return (host, port, sink) => {
    const url = `${tls ? 'wss' : 'ws'}://${authority(host, port)}${path}`;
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
        eachPart(chunks, MESSAGE_BYTES, (part, isLast) => webSocket?.send(part, isLast ? done : undefined));
      },
      close() {
        isClosed = true;
        webSocket?.terminate();
      },
    };
  };
}
