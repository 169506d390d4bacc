/**
 * A channel over a Node socket. This file alone uses what Node does not document: an accepted socket takes
 * `onread` only when its handle is wrapped in a new one, or with TLS through three private fields, and only the handle knows the file descriptor.
 */
import { once } from 'node:events';
import { writeSync, writevSync } from 'node:fs';
import { type AddressInfo, connect, createServer, Socket, type SocketConstructorOpts } from 'node:net';
import { remoteAddress } from './address.js';
import { copyToOwner, type SocketOwner } from './socket-owner.js';

interface SocketInternals {
  _handle: { readonly fd?: number; useUserBuffer?(buffer: Uint8Array): void } | null;
}

const MAX_PIECES_A_WRITE = 1024;
const PROBE_TIMEOUT_MS = 1000;
const TLS_RECORD_BYTES = 16 * 1024;

/** Where every TLS socket of this thread is decrypted to. Its bytes are valid until the next read. */
let plaintext: Buffer | undefined;

/** Gives an open socket `onread`, where this Node keeps that as expected. `received` returns whether to read on. */
function reuseReadBuffer(socket: Socket, received: (chunk: Buffer) => boolean): void {
  const symbols = Object.getOwnPropertySymbols(socket);
  const [bufferKey, callbackKey, generatorKey] = ['kBuffer', 'kBufferCb', 'kBufferGen'].map((name) =>
    symbols.find(({ description }) => description === name),
  );
  const handle = (socket as unknown as SocketInternals)._handle;
  if (!bufferKey || !callbackKey || !generatorKey || !handle?.useUserBuffer) return;
  plaintext ??= Buffer.allocUnsafeSlow(TLS_RECORD_BYTES);
  Object.assign(socket, {
    [bufferKey]: plaintext,
    [callbackKey]: (bytes: number, buffer: Buffer) => received(buffer.subarray(0, bytes)),
    [generatorKey]: null,
  });
  handle.useUserBuffer(plaintext);
}

/** The server's options that these channels count on. */
export const SERVER_OPTIONS = {
  pauseOnConnect: true,
  allowHalfOpen: true,
  noDelay: true,
  keepAlive: true,
  keepAliveInitialDelay: 60_000,
} as const;

/** Undefined if the socket is closed, or this Node does not tell. */
export function descriptorOf(socket: Socket): number | undefined {
  const descriptor = (socket as unknown as SocketInternals)._handle?.fd ?? -1;
  return descriptor < 0 ? undefined : descriptor;
}

/**
 * Node closes a socket by itself when a read fails, so this is the one place that sees every close. Waiting in
 * `_destroy` would be too late: Node throws if bytes arrive on a socket that it has marked as destroyed.
 */
class LendableSocket extends Socket {
  isRecalled: () => boolean = () => true;

  override destroy(error?: Error): this {
    if (this.isRecalled()) return super.destroy(error);
    setTimeout(() => this.destroy(error), 1);
    return this;
  }
}

export class SocketChannel {
  readonly address: string;
  readonly #isDirect: boolean;
  #socket: Socket;
  #descriptor = -1;
  #isPaused = false;

  /**
   * `isDirect` reads into the owner's memory and writes past Node's streams; see `probeDirectSockets`. With TLS it
   * only saves an allocation for each record.
   */
  constructor(socket: Socket, isDirect: boolean) {
    this.address = remoteAddress(socket);
    this.#socket = socket;
    this.#isDirect = isDirect;
  }

  /** A destroyed socket's descriptor may already belong to another file. */
  get descriptor(): number {
    return this.#socket.destroyed ? -1 : this.#descriptor;
  }

  start(owner: SocketOwner): void {
    if (this.#isDirect && !('encrypted' in this.#socket)) this.#readDirectly(owner);
    else this.#readChunks(owner);
    // Every error is followed by `close`, and a client that vanishes is no news.
    this.#socket
      .on('error', () => {})
      .on('end', () => owner.ended())
      .on('close', () => owner.closed())
      .resume();
  }

  #readDirectly(owner: SocketOwner): void {
    const accepted = this.#socket as unknown as SocketInternals;
    const handle = accepted._handle;
    const onread = { buffer: () => owner.readTarget(), callback: (bytes: number) => owner.received(bytes) };
    accepted._handle = null;
    this.#socket.destroy();
    const socket = new LendableSocket({ handle, onread, allowHalfOpen: true } as SocketConstructorOpts);
    socket.isRecalled = () => owner.recallSocket?.() ?? true;
    this.#socket = socket;
    this.#descriptor = handle?.fd ?? -1;
  }

  #readChunks(owner: SocketOwner): void {
    const socket = this.#socket;
    socket.on('data', (chunk: Buffer) => {
      const takenBytes = this.#copyIn(owner, chunk);
      if (takenBytes < chunk.length) socket.unshift(chunk.subarray(takenBytes));
    });
    if (!this.#isDirect) return;
    // TLS decrypts all that it has read, even after a pause. That waits in the stream, and so does what follows it.
    reuseReadBuffer(socket, (chunk) => {
      const takenBytes = socket.readableLength > 0 ? 0 : this.#copyIn(owner, chunk);
      return takenBytes === chunk.length || socket.push(Buffer.from(chunk.subarray(takenBytes)));
    });
  }

  /** Returns how much of the chunk is done with, which is all unless the owner has paused. */
  #copyIn(owner: SocketOwner, chunk: Buffer): number {
    for (let at = 0; at < chunk.length && !this.#socket.destroyed; at += copyToOwner(owner, chunk, at)) {
      if (this.#isPaused) return at;
    }
    return chunk.length;
  }

  pause(): void {
    this.#isPaused = true;
    this.#socket.pause();
  }

  resume(): void {
    if (!this.#isPaused) return;
    this.#isPaused = false;
    this.#socket.resume();
  }

  writeNow(pieces: readonly Uint8Array[]): number {
    if (this.descriptor < 0) return 0;
    try {
      const first = pieces[0] as Uint8Array;
      if (pieces.length === 1) return writeSync(this.#descriptor, first, 0, first.length);
      return writevSync(
        this.#descriptor,
        pieces.length > MAX_PIECES_A_WRITE ? pieces.slice(0, MAX_PIECES_A_WRITE) : pieces,
      );
    } catch {
      // Full or broken: `write` waits for the one and reports the other.
      return 0;
    }
  }

  write(pieces: readonly Uint8Array[], done: () => void): void {
    const socket = this.#socket;
    const written = (error?: Error | null) => {
      if (!error) done();
    };
    socket.cork();
    for (const [index, piece] of pieces.entries())
      socket.write(piece, index === pieces.length - 1 ? written : undefined);
    socket.uncork();
  }

  /** A write of nothing fails on a socket that was reset. */
  checkPeer(): void {
    if (this.#socket.writable && this.#socket.writableLength === 0) this.#socket.write(new Uint8Array(0));
  }

  end(): void {
    this.#socket.end();
  }

  destroy(): void {
    this.#socket.destroy();
  }
}

let probe: Promise<boolean> | undefined;

/** Whether this Node lets a direct channel echo a byte on loopback. */
export function probeDirectSockets(): Promise<boolean> {
  probe ??= echoDirectly().catch(() => {
    probe = undefined;
    return false;
  });
  return probe;
}

async function echoDirectly(): Promise<boolean> {
  const signal = AbortSignal.timeout(PROBE_TIMEOUT_MS);
  const server = createServer(SERVER_OPTIONS).listen(0, '127.0.0.1');
  let client: Socket | undefined;
  let channel: SocketChannel | undefined;
  try {
    await once(server, 'listening', { signal });
    client = connect((server.address() as AddressInfo).port, '127.0.0.1').on('error', () => {});
    const [accepted] = await once(server, 'connection', { signal });
    const echo = new SocketChannel(accepted, true);
    channel = echo;
    const target = new Uint8Array(new SharedArrayBuffer(1));
    const received = () => echo.writeNow([target]) > 0 || echo.write([target], () => {});
    echo.start({
      readTarget: () => target,
      received,
      ended() {},
      closed() {},
    });
    client.write(Uint8Array.of(42));
    const [reply] = await once(client, 'data', { signal });
    return reply[0] === 42;
  } finally {
    channel?.destroy();
    client?.destroy();
    server.close();
  }
}
