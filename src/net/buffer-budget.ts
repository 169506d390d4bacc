/** A share up to this size never waits, so that large requests cannot shut small ones out. */
export const SMALL_SHARE_BYTES = 128 * 1024;

interface EndSignal extends Pick<AbortSignal, 'aborted' | 'throwIfAborted'> {
  addEventListener(type: 'abort', listener: () => void): void;
}

/** Bytes of the budget that one HTTP request holds. */
export interface Share {
  readonly bytes: number;
  /** Corrects an estimate, and never waits: the bytes exist already. Zero gives all back. */
  resize(bytes: number): void;
  /** Becomes `bytes` large if that fits now. */
  tryResize(bytes: number): boolean;
  /** Becomes `bytes` large once that fits, or once it may overdraw. Rejects if the signal ends the wait. */
  grow(bytes: number): Promise<void>;
}

/**
 * The account of what every transport holds outside the arena and the shards: unsent replies, HTTP's bodies, and the
 * wide buffers of QUIC. One share at a time may overdraw it. That one never waits, so shares that each
 * hold part of what they need cannot wait for one another for ever.
 */
export class BufferBudget {
  readonly #capacityBytes: number;
  /** Oldest first. */
  readonly #waiters = new Set<() => void>();
  #usedBytes = 0;
  #leasedBytes = 0;
  #overdrawn: Share | undefined;

  constructor(capacityBytes: number) {
    this.#capacityBytes = capacityBytes;
  }

  get isShort(): boolean {
    return this.#usedBytes > this.#capacityBytes || this.#waiters.size > 0;
  }

  /** Counts bytes that exist already, or with a negative number gives them back. */
  charge(bytes: number): void {
    this.#usedBytes += bytes;
    if (bytes >= 0) return;
    if (this.#usedBytes <= this.#capacityBytes) this.#overdrawn = undefined;
    for (const retry of this.#waiters) retry();
  }

  /** For buffers that only make a connection faster. They last as long as it does, so they get half at most. */
  tryLease(bytes: number): boolean {
    if (this.#leasedBytes + bytes > this.#capacityBytes / 2 || !this.#fits(bytes)) return false;
    this.#leasedBytes += bytes;
    this.charge(bytes);
    return true;
  }

  endLease(bytes: number): void {
    this.#leasedBytes -= bytes;
    this.charge(-bytes);
  }

  /** A share that starts empty, and is given back for good when `signal` aborts. */
  share(signal: EndSignal): Share {
    let stopWaiting: (() => void) | undefined;
    const share = {
      bytes: 0,
      resize: (bytes: number) => {
        const change = (signal.aborted ? 0 : bytes) - share.bytes;
        share.bytes += change;
        if (share.bytes <= SMALL_SHARE_BYTES && this.#overdrawn === share) this.#overdrawn = undefined;
        this.charge(change);
      },
      tryResize: (bytes: number) => {
        const fits = bytes <= Math.max(share.bytes, SMALL_SHARE_BYTES) || this.#fits(bytes - share.bytes);
        if (fits) share.resize(bytes);
        return fits;
      },
      grow: async (bytes: number) => {
        const take = () => {
          if (share.tryResize(bytes)) return true;
          this.#overdrawn ??= share;
          if (this.#overdrawn === share) share.resize(bytes);
          return this.#overdrawn === share;
        };
        signal.throwIfAborted();
        if (take()) return;
        await new Promise<void>((resolve) => {
          const retry = () => take() && stopWaiting?.();
          stopWaiting = () => {
            this.#waiters.delete(retry);
            resolve();
          };
          this.#waiters.add(retry);
        });
        signal.throwIfAborted();
      },
    };
    signal.addEventListener('abort', () => {
      stopWaiting?.();
      share.resize(0);
    });
    return share;
  }

  #fits(bytes: number): boolean {
    return this.#usedBytes + bytes <= this.#capacityBytes;
  }
}
