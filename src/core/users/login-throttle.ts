import { BoundedMap } from '../../base/bounded-map.js';
import { Serial } from '../../base/serial.js';
import { BrokerError } from '../../protocol/errors.js';

const FREE_FAILURES = 3;
const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 3000;
const MAX_WAITING = 16_384;
const MAX_REMEMBERED = 4096;

/**
 * Slows guessing. Attempts under one key run one at a time, and a failure holds up the next, so that
 * more connections buy no more guesses.
 */
export class LoginThrottle {
  readonly #pause: (ms: number) => Promise<unknown>;
  readonly #queues = new Map<string, { readonly serial: Serial; waitingCount: number }>();
  readonly #failureCounts = new BoundedMap<string, number>(MAX_REMEMBERED);
  #waitingCount = 0;

  constructor(pause: (ms: number) => Promise<unknown>) {
    this.#pause = pause;
  }

  /** Yields what `check` did. A check that throws counts as neither success nor failure. */
  async attempt(key: string, check: () => Promise<boolean>): Promise<boolean> {
    if (this.#waitingCount >= MAX_WAITING) {
      throw new BrokerError('busy', 'Too many logins are waiting; try again shortly.');
    }
    const queue = this.#queues.get(key) ?? { serial: new Serial(), waitingCount: 0 };
    this.#queues.set(key, queue);
    queue.waitingCount += 1;
    this.#waitingCount += 1;
    try {
      return await queue.serial.run(() => this.#judge(key, check));
    } finally {
      this.#waitingCount -= 1;
      queue.waitingCount -= 1;
      if (queue.waitingCount === 0) this.#queues.delete(key);
    }
  }

  async #judge(key: string, check: () => Promise<boolean>): Promise<boolean> {
    const passed = await check();
    const failureCount = (this.#failureCounts.get(key) ?? 0) + 1;
    this.#failureCounts.delete(key);
    if (passed) return true;
    this.#failureCounts.set(key, failureCount);
    if (failureCount > FREE_FAILURES) {
      await this.#pause(Math.min(LONGEST_PAUSE_MS, FIRST_PAUSE_MS * 2 ** (failureCount - FREE_FAILURES - 1)));
    }
    return false;
  }
}
