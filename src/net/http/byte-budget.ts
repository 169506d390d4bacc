/** Bytes of a budget that one request holds. */
export interface Share {
  /** Corrects an estimate, and never waits: the bytes exist already. Zero gives all back. */
  resize(bytes: number): void;
  /** Gives back what it holds, and waits until `bytes` fit. Rejects if the signal ends the wait. */
  reserve(bytes: number): Promise<void>;
  /** Takes `bytes` if they fit now. */
  tryReserve(bytes: number): boolean;
}

/** Bounds the bodies and replies of all HTTP clients together. A request that does not fit waits. */
export class ByteBudget {
  readonly #capacityBytes: number;
  readonly #waiters = new Set<() => void>();
  #usedBytes = 0;

  constructor(capacityBytes: number) {
    this.#capacityBytes = capacityBytes;
  }

  /** A share that starts empty, and is given back for good when `signal` aborts. */
  share(signal: AbortSignal): Share {
    let heldBytes = 0;
    let giveUp: (() => void) | undefined;
    const resize = (bytes: number) => {
      const change = (signal.aborted ? 0 : bytes) - heldBytes;
      heldBytes += change;
      this.#usedBytes += change;
      if (change < 0) for (const retry of this.#waiters) retry();
    };
    const tryReserve = (bytes: number) => {
      const othersBytes = this.#usedBytes - heldBytes;
      const fits = othersBytes === 0 || othersBytes + bytes <= this.#capacityBytes;
      if (fits) resize(bytes);
      return fits;
    };
    const reserve = async (bytes: number) => {
      signal.throwIfAborted();
      resize(0);
      if (tryReserve(bytes)) return;
      await new Promise<void>((resolve) => {
        const finish = () => {
          this.#waiters.delete(retry);
          resolve();
        };
        const retry = () => {
          if (tryReserve(bytes)) finish();
        };
        giveUp = finish;
        this.#waiters.add(retry);
      });
      signal.throwIfAborted();
    };
    signal.addEventListener('abort', () => {
      giveUp?.();
      resize(0);
    });
    return { resize, reserve, tryReserve };
  }
}
