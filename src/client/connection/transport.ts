import { connect } from 'node:net';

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

export const openTcp: OpenTransport = (host, port, sink) => {
  let failure: Error | undefined;
  const socket = connect({
    host,
    port,
    noDelay: true,
    onread: {
      buffer: () => sink.space(),
      callback(byteCount) {
        sink.received(byteCount);
        return true;
      },
    },
  });
  socket.unref();
  socket.on('connect', () => sink.opened());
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
};
