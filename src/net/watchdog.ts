import type { Config } from '../config/config.js';
import { BrokerError } from '../protocol/errors.js';

/** While others wait for memory, a client that holds some and stalls for this long is dropped. */
const STALL_MS = 1000;

/** Times a client that should be moving bytes. One too slow to fill its memory within `frame_timeout` has stalled. */
export class Pace {
  readonly #frameTimeoutMs: number;
  #fromBytes = 0;
  #stalledMs = 0;

  constructor(limits: Config['limits']) {
    this.#frameTimeoutMs = limits.frameTimeoutMs;
  }

  get hasStalled(): boolean {
    return this.#stalledMs >= STALL_MS;
  }

  /** `movedBytes` only ever grows. */
  note(isDue: boolean, movedBytes: number, heldBytes: number, elapsedMs: number): void {
    this.#stalledMs += elapsedMs;
    if (isDue && movedBytes - this.#fromBytes <= (heldBytes * STALL_MS) / this.#frameTimeoutMs) return;
    this.#fromBytes = movedBytes;
    this.#stalledMs = 0;
  }
}

/** A connection as one sweep finds it. */
export interface Vitals {
  readonly loggedIn: boolean;
  readonly isMidFrame: boolean;
  readonly frameCount: number;
  readonly reservedBytes: number;
  readonly receivedBytes: number;
  readonly sentBytes: number;
  readonly unsentBytes: number;
}

/** Which kinds of memory other clients are waiting for. */
export interface Pressure {
  readonly requests: boolean;
  readonly replies: boolean;
}

/** One connection's deadlines. Time is counted in sweeps, so that a paused broker does not blame its clients. */
export class Watchdog {
  readonly #limits: Config['limits'];
  #last: Vitals | undefined;
  #anonymousMs = 0;
  #frameMs = 0;
  readonly #reading: Pace;
  readonly #writing: Pace;

  constructor(limits: Config['limits']) {
    this.#limits = limits;
    this.#reading = new Pace(limits);
    this.#writing = new Pace(limits);
  }

  /** Why the connection must end, if it must. */
  check(now: Vitals, elapsedMs: number, pressure: Pressure): BrokerError | undefined {
    const last = this.#last;
    this.#last = now;
    const isSameFrame = now.isMidFrame && last?.isMidFrame === true && now.frameCount === last.frameCount;
    this.#reading.note(isSameFrame, now.receivedBytes, now.reservedBytes, elapsedMs);
    // Replies that wait exist already, so any progress will do.
    this.#writing.note(last !== undefined && last.unsentBytes > 0, now.sentBytes, 0, elapsedMs);
    if (last === undefined) return undefined;
    this.#anonymousMs = now.loggedIn ? 0 : this.#anonymousMs + elapsedMs;
    this.#frameMs = isSameFrame ? this.#frameMs + elapsedMs : 0;

    const { loginTimeoutMs, frameTimeoutMs } = this.#limits;
    if (this.#anonymousMs >= loginTimeoutMs) {
      return new BrokerError('unauthenticated', `No login came within ${loginTimeoutMs} ms.`);
    }
    if (this.#frameMs >= frameTimeoutMs) {
      return new BrokerError('staleClient', `A frame was not finished within ${frameTimeoutMs} ms.`);
    }
    if (pressure.requests && this.#reading.hasStalled) {
      return new BrokerError('staleClient', 'A frame stopped halfway while other clients waited for memory.');
    }
    if (pressure.replies && this.#writing.hasStalled) {
      return new BrokerError(
        'staleClient',
        'Replies were left unread while other clients waited for memory.',
      );
    }
    return undefined;
  }
}
