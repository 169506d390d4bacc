import type { Config } from '../core/config/config.js';
import { BrokerError } from '../protocol/errors.js';

/** While others wait for memory, a client that holds some and moves nothing for this long is dropped. */
const STALL_MS = 1000;

/** A connection as one sweep finds it. */
export interface Vitals {
  readonly loggedIn: boolean;
  readonly isMidFrame: boolean;
  readonly frameCount: number;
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
  #readStallMs = 0;
  #writeStallMs = 0;

  constructor(limits: Config['limits']) {
    this.#limits = limits;
  }

  /** Why the connection must end, if it must. */
  check(now: Vitals, elapsedMs: number, pressure: Pressure): BrokerError | undefined {
    const last = this.#last;
    this.#last = now;
    if (last === undefined) return undefined;
    const isSameFrame = now.isMidFrame && last.isMidFrame && now.frameCount === last.frameCount;
    const isWriteStalled = last.unsentBytes > 0 && now.sentBytes === last.sentBytes;
    this.#anonymousMs = now.loggedIn ? 0 : this.#anonymousMs + elapsedMs;
    this.#frameMs = isSameFrame ? this.#frameMs + elapsedMs : 0;
    this.#readStallMs =
      isSameFrame && now.receivedBytes === last.receivedBytes ? this.#readStallMs + elapsedMs : 0;
    this.#writeStallMs = isWriteStalled ? this.#writeStallMs + elapsedMs : 0;

    const { loginTimeoutMs, frameTimeoutMs } = this.#limits;
    if (this.#anonymousMs >= loginTimeoutMs) {
      return new BrokerError('unauthenticated', `No login came within ${loginTimeoutMs} ms.`);
    }
    if (this.#frameMs >= frameTimeoutMs) {
      return new BrokerError('staleClient', `A frame was not finished within ${frameTimeoutMs} ms.`);
    }
    if (pressure.requests && this.#readStallMs >= STALL_MS) {
      return new BrokerError('staleClient', 'A frame stopped halfway while other clients waited for memory.');
    }
    if (pressure.replies && this.#writeStallMs >= STALL_MS) {
      return new BrokerError(
        'staleClient',
        'Replies were left unread while other clients waited for memory.',
      );
    }
    return undefined;
  }
}
