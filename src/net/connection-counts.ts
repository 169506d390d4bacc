import { BrokerError } from '../protocol/errors.js';

/** Room beyond the limit: for handshakes, for health probes, and for clients that are to be told of the limit. */
export const SPARE_SOCKETS = 32;

export interface ConnectionBounds {
  readonly maxConnections: number;
  /** What the process's limit on descriptors leaves for clients. */
  readonly maxSockets: number;
}

/** Indexes of 32-bit cells. */
export const Tally = {
  /** Clients that count against `maxConnections`. */
  places: 0,
  /** Connections past the limit that were let in to be told so. */
  refusals: 1,
  /** Those that carry a binary connection, and those that another thread has been given. */
  sockets: 2,
} as const;
export type Tally = (typeof Tally)[keyof typeof Tally];

function createCells(): SharedArrayBuffer {
  return new SharedArrayBuffer(Object.keys(Tally).length * Int32Array.BYTES_PER_ELEMENT);
}

/** The counts of clients over all transports and all threads. */
export class ConnectionCounts {
  readonly bounds: ConnectionBounds;
  readonly buffer: SharedArrayBuffer;
  readonly #cells: Int32Array;

  /** Give `buffer` to share another thread's counts. */
  constructor(bounds: ConnectionBounds, buffer = createCells()) {
    this.buffer = buffer;
    this.bounds = bounds;
    this.#cells = new Int32Array(buffer);
  }

  get(tally: Tally): number {
    return Atomics.load(this.#cells, tally);
  }

  add(tally: Tally, change: number): void {
    Atomics.add(this.#cells, tally, change);
  }

  tryTakePlace(): boolean {
    return this.#tryAddOne(Tally.places, this.bounds.maxConnections);
  }

  /** False if so many are being told of the limit that this one must be closed unheard. */
  tryBeginRefusal(): boolean {
    return this.#tryAddOne(Tally.refusals, SPARE_SOCKETS / 2);
  }

  refusal(): BrokerError {
    const message = `The broker has its limit of ${this.bounds.maxConnections} connections.`;
    return new BrokerError('featureUnavailable', message);
  }

  #tryAddOne(tally: Tally, max: number): boolean {
    for (let count = this.get(tally); count < max; count = this.get(tally)) {
      if (Atomics.compareExchange(this.#cells, tally, count, count + 1) === count) return true;
    }
    return false;
  }
}
