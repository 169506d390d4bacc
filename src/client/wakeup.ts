/** Any number of callers wait, and one call releases them all. A waiter checks its condition again. */
export class Wakeup {
  #woken: Promise<void> | undefined;
  #resolve: (() => void) | undefined;

  get isAwaited(): boolean {
    return this.#woken !== undefined;
  }

  wait(): Promise<void> {
    this.#woken ??= new Promise((resolve) => {
      this.#resolve = resolve;
    });
    return this.#woken;
  }

  readonly wake = (): void => {
    if (this.#woken === undefined) return;
    this.#woken = undefined;
    this.#resolve?.();
  };
}
