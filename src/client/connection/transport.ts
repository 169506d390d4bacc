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

/** `host:port`, as in a URL. */
export function authority(host: string, port: number): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

/** Cuts a write into parts of at most `partBytes`, and says which is the last. */
export function eachPart(
  chunks: readonly Uint8Array[],
  partBytes: number,
  use: (part: Uint8Array, isLast: boolean) => void,
): void {
  for (const [index, chunk] of chunks.entries()) {
    for (let at = 0; at < chunk.length; at += partBytes) {
      use(chunk.subarray(at, at + partBytes), index === chunks.length - 1 && at + partBytes >= chunk.length);
    }
  }
}
