import { BrokerError } from '../protocol/errors.js';

const ENDED = new BrokerError('staleClient', 'The connection has closed.');

/** The part of an `AbortSignal` that a request needs. A real one is slow to make and to collect. */
export class Lifetime {
  aborted = false;
  #listeners: (() => void)[] = [];

  throwIfAborted(): void {
    if (this.aborted) throw ENDED;
  }

  addEventListener(_type: 'abort', listener: () => void): void {
    this.#listeners.push(listener);
  }

  removeEventListener(_type: 'abort', listener: () => void): void {
    this.#listeners = this.#listeners.filter((each) => each !== listener);
  }

  abort(): void {
    if (this.aborted) return;
    this.aborted = true;
    for (const listener of this.#listeners) listener();
  }
}
