import { connect, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { nodeTlsOptions, type TlsSettings } from './tls.js';

/** What a transport reports to. */
export interface TransportSink {
  /** Where the next bytes from the broker go. Asked again after each `received`. */
  space(): Uint8Array;
  received(byteCount: number): void;
  opened(): void;
  /** Called once, whoever ended it, and also if it never opened. */
  closed(error: Error | undefined): void;
}

/** An ordered stream of bytes. It never keeps the process alive. */
export interface Transport {
  /** The chunks stay borrowed until `done`. */
  write(chunks: readonly Uint8Array[], done: () => void): void;
  close(): void;
}

export type OpenTransport = (host: string, port: number, sink: TransportSink) => Transport;

/** Copies a chunk that a library has read to where the sink wants it. */
export function deliver(sink: TransportSink, chunk: Buffer, isClosed: () => boolean): void {
  for (let at = 0; at < chunk.length && !isClosed(); ) {
    const byteCount = chunk.copy(sink.space(), 0, at);
    at += byteCount;
    sink.received(byteCount);
  }
}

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
