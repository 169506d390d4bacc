import { closeSync } from 'node:fs';
import { type Server, Socket } from 'node:net';
import { type ConnectionCounts, Tally } from '../../net/connection-counts.js';
import { keyOf } from '../../net/connection-limit.js';
import { Gauge } from './messages.js';

/** On an acceptor's thread: the sockets that it has been given, until they close or become connections. */
export class Arrivals {
  readonly #counts: ConnectionCounts;
  readonly #gauges: Int32Array;
  readonly #onHandshakeEnded: (handshakeId: number) => void;
  readonly #handshakes = new Map<number, Socket>();
  /** By `keyOf`, as TLS wraps the socket in another. */
  readonly #settlers = new Map<string, () => void>();

  constructor(counts: ConnectionCounts, gauges: Int32Array, onHandshakeEnded: (handshakeId: number) => void) {
    this.#counts = counts;
    this.#gauges = gauges;
    this.#onHandshakeEnded = onHandshakeEnded;
  }

  /** Gives the socket to `server`, as if that had accepted it. */
  take(descriptor: number, handshakeId: number | undefined, server: Server): void {
    Atomics.add(this.#gauges, Gauge.takenCount, 1);
    const socket = wrap(descriptor);
    if (socket === undefined) {
      this.#settle(handshakeId);
      return;
    }
    const key = keyOf(socket);
    let isSettled = false;
    const settle = () => {
      if (isSettled) return;
      isSettled = true;
      if (this.#settlers.get(key) === settle) this.#settlers.delete(key);
      this.#settle(handshakeId);
    };
    this.#settlers.set(key, settle);
    if (handshakeId !== undefined) this.#handshakes.set(handshakeId, socket);
    server.emit('connection', socket.on('close', settle));
  }

  /** The socket is about to become a binary connection. */
  handOver(socket: Socket): void {
    this.#settlers.get(keyOf(socket))?.();
  }

  /** Too late, and so ignored, if the handshake has ended meanwhile. */
  drop(handshakeId: number): void {
    this.#handshakes.get(handshakeId)?.destroy();
  }

  close(): void {
    for (const socket of this.#handshakes.values()) socket.destroy();
  }

  #settle(handshakeId: number | undefined): void {
    this.#counts.add(Tally.sockets, -1);
    Atomics.add(this.#gauges, Gauge.settledCount, 1);
    if (handshakeId === undefined) return;
    this.#handshakes.delete(handshakeId);
    this.#onHandshakeEnded(handshakeId);
  }
}

/** Undefined, and the descriptor closed, if the client has reset the socket on its way here. */
function wrap(descriptor: number): Socket | undefined {
  let socket: Socket;
  try {
    socket = new Socket({ fd: descriptor, readable: true, writable: true, allowHalfOpen: true });
  } catch {
    closeSync(descriptor);
    return undefined;
  }
  if (socket.remotePort !== undefined) return socket.on('error', () => {});
  socket.destroy();
  return undefined;
}
