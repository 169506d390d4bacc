import type { Socket } from 'node:net';
import type { BrokerError } from '../protocol/errors.js';
import { type ConnectionCounts, SPARE_SOCKETS, Tally } from './connection-counts.js';

/** Sockets that other threads have been told to close, and that are taken to be closed already. */
const MAX_CLOSING_ELSEWHERE = SPARE_SOCKETS / 2;

/** An accepted socket that carries no binary connection: it is in a handshake, or speaks HTTP. */
interface Watched {
  readonly key: string;
  destroy(): void;
  requestCount: number;
  hasPlace: boolean;
}

/** The same for a TLS socket and the one beneath it. */
export function keyOf(socket: Socket): string {
  return `${socket.localAddress} ${socket.localPort} ${socket.remoteAddress} ${socket.remotePort}`;
}

/**
 * One count of clients over all transports. A binary connection has a place for as long as it lasts, and an HTTP
 * socket while a request is under way. Sockets with nothing under way stay only until newcomers need their room.
 * It runs on the main thread, which accepts every socket.
 */
export class ConnectionLimit {
  readonly #counts: ConnectionCounts;
  readonly #byKey = new Map<string, Watched>();
  readonly #bySocket = new WeakMap<Socket, Watched>();
  /** Longest idle first. */
  readonly #idle = new Set<Watched>();
  /** Those of them that have made no request yet. */
  readonly #unused = new Set<Watched>();
  /** In a handshake on another thread, and counted in `Tally.sockets`. */
  readonly #elsewhere = new Set<Watched>();
  #closingElsewhereCount = 0;

  constructor(counts: ConnectionCounts) {
    this.#counts = counts;
  }

  refusal(): BrokerError {
    return this.#counts.refusal();
  }

  /** For each socket as it is accepted. It is destroyed at once if no idle one can make way. */
  watch(socket: Socket): void {
    // It was reset before it was accepted.
    if (socket.remotePort === undefined) return void socket.destroy();
    const watched = { key: keyOf(socket), destroy: () => socket.destroy(), requestCount: 0, hasPlace: false };
    this.#forget(this.#byKey.get(watched.key));
    this.#byKey.set(watched.key, watched);
    this.#idle.add(watched);
    this.#unused.add(watched);
    socket.on('close', () => this.#forget(watched));
    while (this.#isCrowded) {
      if (this.#closingElsewhereCount >= MAX_CLOSING_ELSEWHERE && this.#lacksDescriptors) {
        this.#forget(watched);
        return void socket.destroy();
      }
      // A flood of silent sockets must not push out those that clients are using between requests.
      const [oldest] = this.#unused.size > SPARE_SOCKETS / 2 ? this.#unused : this.#idle;
      if (oldest === undefined) break;
      this.#forget(oldest);
      oldest.destroy();
    }
  }

  /** The socket is about to become a binary connection. */
  handOver(socket: Socket): void {
    this.#forget(this.#find(socket));
  }

  /**
   * After `handOver`, for a socket whose handshake another thread makes, which `drop` asks to close it. Call the returned function
   * once it has closed or become a binary connection.
   */
  watchElsewhere(socket: Socket, drop: () => void): () => void {
    let isClosing = false;
    const destroy = () => {
      isClosing = true;
      this.#closingElsewhereCount += 1;
      drop();
    };
    const watched = { key: keyOf(socket), destroy, requestCount: 0, hasPlace: false };
    this.#byKey.set(watched.key, watched);
    for (const set of [this.#idle, this.#unused, this.#elsewhere]) set.add(watched);
    return () => {
      if (isClosing) this.#closingElsewhereCount -= 1;
      this.#forget(watched);
    };
  }

  /**
   * Keeps an HTTP socket until the returned function is called. Undefined if it needs a place and there is none.
   * A tunnel's requests need none, as the tunnel has one.
   */
  beginRequest(socket: Socket, needsPlace: boolean): (() => void) | undefined {
    const watched = this.#find(socket);
    if (watched === undefined) return undefined;
    if (needsPlace && !watched.hasPlace) {
      if (!this.#counts.tryTakePlace()) return undefined;
      watched.hasPlace = true;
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
    const counts = this.#counts;
    const clientCount = counts.get(Tally.places) + this.#idle.size;
    return clientCount > counts.bounds.maxConnections + SPARE_SOCKETS || this.#lacksDescriptors;
  }

  get #lacksDescriptors(): boolean {
    const counts = this.#counts;
    const closingCount = Math.min(this.#closingElsewhereCount, MAX_CLOSING_ELSEWHERE);
    const hereCount = this.#byKey.size - this.#elsewhere.size;
    return counts.get(Tally.sockets) - closingCount + hereCount > counts.bounds.maxSockets;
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
    if (watched.hasPlace) this.#counts.add(Tally.places, -1);
    watched.hasPlace = false;
  }

  #forget(watched: Watched | undefined): void {
    if (watched === undefined || !this.#isWatched(watched)) return;
    this.#vacate(watched);
    this.#byKey.delete(watched.key);
    this.#idle.delete(watched);
    this.#unused.delete(watched);
    this.#elsewhere.delete(watched);
  }
}
