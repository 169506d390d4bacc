import { ignore } from './errors.js';

/** Runs asynchronous steps one at a time, in order. A step starts at once if none is running. */
export class Serial {
  #last: Promise<void> | undefined;

  get isIdle(): boolean {
    return this.#last === undefined;
  }

  run<T>(step: () => Promise<T>): Promise<T> {
    const result = this.#last === undefined ? step() : this.#last.then(step);
    const finish = (): void => {
      if (this.#last === last) this.#last = undefined;
    };
    const last: Promise<void> = result.then(finish, finish);
    this.#last = last;
    return result;
  }

  drain(): Promise<void> {
    return this.run(async () => ignore());
  }
}
