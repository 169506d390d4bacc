const GRAIN_BYTES = 64 * 1024;
const MAX_IDLE_BYTES = 16 * 1024 * 1024;

/** Large replies and batches reuse the memory of released ones, since fresh memory costs a fault for each page. */
export class BufferPool {
  readonly #idle: Buffer[] = [];
  #idleBytes = 0;

  /** Dirty, and at least `length` long. */
  take(length: number): Buffer {
    if (length < GRAIN_BYTES) return Buffer.allocUnsafe(length);
    const index = this.#idle.findLastIndex((idle) => idle.length >= length && idle.length <= length * 2);
    if (index < 0) return Buffer.allocUnsafeSlow(Math.ceil(length / GRAIN_BYTES) * GRAIN_BYTES);
    const buffer = this.#idle.splice(index, 1)[0] as Buffer;
    this.#idleBytes -= buffer.length;
    return buffer;
  }

  give(buffer: Buffer): void {
    if (buffer.length < GRAIN_BYTES) return;
    this.#idle.push(buffer);
    this.#idleBytes += buffer.length;
    while (this.#idleBytes > MAX_IDLE_BYTES) this.#idleBytes -= (this.#idle.shift() as Buffer).length;
  }
}
