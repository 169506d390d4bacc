import type { Socket } from 'node:net';
import { BrokerError } from '../protocol/errors.js';

/** Room beyond the limit: for handshakes, for health probes, and for clients that are to be told of the limit. */
export const SPARE_SOCKETS = 32;

export interface ConnectionBounds {
  readonly maxConnections: number;
  /** What the process's limit on descriptors leaves for clients. */
  readonly maxSockets: number;
}

/** An accepted socket that carries no binary connection: it is in a handshake, or speaks HTTP. */
interface Watched {
  readonly key: string;
  readonly socket: Socket;
  requestCount: number;
  hasPlace: boolean;
}

/** The same for a TLS socket and the one beneath it. */
function keyOf(socket: Socket): string {
  return `${socket.localAddress} ${socket.localPort} ${socket.remoteAddress} ${socket.remotePort}`;
}

/**
 * One count of clients over all transports. A binary connection has a place for as long as it lasts, and an HTTP
 * socket while a request is under way. Sockets with nothing under way stay only until newcomers need their room.
 */
export class ConnectionLimit {
  readonly #bounds: ConnectionBounds;
  readonly #byKey = new Map<string, Watched>();
  readonly #bySocket = new WeakMap<Socket, Watched>();
  /** Longest idle first. */
  readonly #idle = new Set<Watched>();
  /** Those of them that have made no request yet. */
  readonly #unused = new Set<Watched>();
  #placeCount = 0;
  #binarySocketCount = 0;

  constructor(bounds: ConnectionBounds) {
    this.#bounds = bounds;
  }

  get isFull(): boolean {
    return this.#placeCount >= this.#bounds.maxConnections;
  }

  refusal(): BrokerError {
    const message = `The broker has its limit of ${this.#bounds.maxConnections} connections.`;
    return new BrokerError('featureUnavailable', message);
  }

  /** Counts a binary connection until the returned function is called. */
  add({ hasPlace, hasSocket }: { readonly hasPlace: boolean; readonly hasSocket: boolean }): () => void {
    const count = (change: number) => {
      if (hasPlace) this.#placeCount += change;
      if (hasSocket) this.#binarySocketCount += change;
    };
    count(1);
    return () => count(-1);
  }

  /** For each socket as it is accepted. It is destroyed at once if no idle one can make way. */
  watch(socket: Socket): void {
    // It was reset before it was accepted.
    if (socket.remotePort === undefined) return void socket.destroy();
    const watched = { key: keyOf(socket), socket, requestCount: 0, hasPlace: false };
    this.#forget(this.#byKey.get(watched.key));
    this.#byKey.set(watched.key, watched);
    this.#idle.add(watched);
    this.#unused.add(watched);
    socket.on('close', () => this.#forget(watched));
    while (this.#isCrowded) {
      // A flood of silent sockets must not push out those that clients are using between requests.
      const [oldest] = this.#unused.size > SPARE_SOCKETS / 2 ? this.#unused : this.#idle;
      if (oldest === undefined) break;
      this.#forget(oldest);
      oldest.socket.destroy();
    }
  }

  /** The socket is about to become a binary connection. */
  handOver(socket: Socket): void {
    this.#forget(this.#find(socket));
  }

  /**
   * Keeps an HTTP socket until the returned function is called. Undefined if it needs a place and there is none.
   * A tunnel's requests need none, as the tunnel has one.
   */
  beginRequest(socket: Socket, needsPlace: boolean): (() => void) | undefined {
    const watched = this.#find(socket);
    if (watched === undefined) return undefined;
    if (needsPlace && !watched.hasPlace) {
      if (this.isFull) return undefined;
      watched.hasPlace = true;
      this.#placeCount += 1;
    }
    watched.requestCount += 1;
    this.#idle.delete(watched);
    this.#unused.delete(watched);
    return () => {
      if (--watched.requestCount > 0 || !this.#isWatched(watched)) return;
      this.#vacate(watched);
      this.#idle.add(watched);
    };
  }

  get #isCrowded(): boolean {
    const { maxConnections, maxSockets } = this.#bounds;
    return (
      this.#placeCount + this.#idle.size > maxConnections + SPARE_SOCKETS ||
      this.#binarySocketCount + this.#byKey.size > maxSockets
    );
  }

  #isWatched(watched: Watched): boolean {
    return this.#byKey.get(watched.key) === watched;
  }

  #find(socket: Socket): Watched | undefined {
    const watched = this.#bySocket.get(socket) ?? this.#byKey.get(keyOf(socket));
    if (watched === undefined || !this.#isWatched(watched)) return undefined;
    this.#bySocket.set(socket, watched);
    return watched;
  }

  #vacate(watched: Watched): void {
    if (watched.hasPlace) this.#placeCount -= 1;
    watched.hasPlace = false;
  }

  #forget(watched: Watched | undefined): void {
    if (watched === undefined || !this.#isWatched(watched)) return;
    this.#vacate(watched);
    this.#byKey.delete(watched.key);
    this.#idle.delete(watched);
    this.#unused.delete(watched);
  }
}
