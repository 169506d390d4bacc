import type { BrokerError } from '../../../protocol/errors.js';
import { copiesSilent } from './refusals.js';

/** What becomes of a client's call. */
export type Admission = 'go' | 'wait' | BrokerError;

interface HeldCall {
  readonly isWrite: boolean;
  readonly clientId: number | undefined;
  readonly sinceTick: number;
  readonly retry: () => void;
}

/**
 * Calls that a leader cannot take yet, in order. Nothing has been done for them. They are bounded as calls are: by the
 * arena, and by what each connection may have under way.
 */
export class HeldCalls {
  readonly #judge: (isWrite: boolean) => Admission;
  readonly #calls: HeldCall[] = [];
  #tick = 0;
  /** That of the call which is being retried. */
  #decided: Admission | undefined;

  constructor(judge: (isWrite: boolean) => Admission) {
    this.#judge = judge;
  }

  get isEmpty(): boolean {
    return this.#calls.length === 0;
  }

  /** Sends give their `clientId`, and so do reads that may pass the calls of other clients. */
  admit(isWrite: boolean, clientId: number | undefined): Admission {
    const decided = this.#decided;
    this.#decided = undefined;
    if (decided !== undefined) return decided;
    const mayPass = !isWrite && clientId !== undefined;
    if (this.isEmpty || (mayPass && !this.#calls.some((call) => call.clientId === clientId)))
      return this.#judge(isWrite);
    return 'wait';
  }

  /** `retry` is to call `admit` again. */
  hold(isWrite: boolean, clientId: number | undefined, retry: () => void): void {
    this.#calls.push({ isWrite, clientId, sinceTick: this.#tick, retry });
  }

  tick(): void {
    this.#tick += 1;
  }

  /** Retries, while `isFree`, those that need not wait any more or have waited for `maxTicks`. */
  release(maxTicks: number, isFree: (isSend: boolean) => boolean): void {
    for (let call = this.#calls[0]; call !== undefined; call = this.#calls[0]) {
      if (!isFree(call.isWrite && call.clientId !== undefined)) return;
      const admission = this.#judge(call.isWrite);
      if (admission === 'wait' && this.#tick - call.sinceTick <= maxTicks) return;
      this.#calls.shift();
      this.#decided = admission === 'wait' ? copiesSilent() : admission;
      call.retry();
      this.#decided = undefined;
    }
  }
}
