import { connect, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { nodeTlsOptions, type TlsSettings } from './tls.js';
import { deliver, type OpenTransport, type Transport, type TransportSink } from './transport.js';

export const openTcp: OpenTransport = (host, port, sink) => {
  const onread = {
    buffer: () => sink.space(),
    callback(byteCount: number) {
      sink.received(byteCount);
      return true;
    },
  };
  return overSocket(connect({ host, port, noDelay: true, onread }), 'connect', sink);
};

export function tlsTransport(tls: TlsSettings): OpenTransport {
  return (host, port, sink) => {
    const socket = connectTls({ host, port, ...nodeTlsOptions(tls) }).setNoDelay();
    socket.on('data', (chunk) => deliver(sink, chunk, () => socket.destroyed));
    return overSocket(socket, 'secureConnect', sink);
  };
}

function overSocket(socket: Socket, openEvent: 'connect' | 'secureConnect', sink: TransportSink): Transport {
  let failure: Error | undefined;
  socket.unref();
  socket.on(openEvent, () => sink.opened());
  socket.on('error', (error) => {
    failure = error;
  });
  socket.on('end', () => socket.destroy());
  socket.on('close', () => sink.closed(failure));
  return {
    write(chunks, done) {
      socket.cork();
      for (const [index, chunk] of chunks.entries()) {
        socket.write(chunk, index === chunks.length - 1 ? done : undefined);
      }
      socket.uncork();
    },
    close: () => socket.destroy(),
  };
}
