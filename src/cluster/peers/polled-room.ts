/** Enough for what usually ends a wait. More costs a second trip. */
const HELD_POLL_BYTES = 32 * 1024;

interface Claim {
  readonly bytes: number;
  granted(): void;
}

/**
 * Bounds the messages that a thread has polled from other nodes and its clients have yet to read, without ever pausing a
 * socket that sends' answers also come by. Half is promised to polls ahead of their answers; an answer that is
 * larger than its promise stays with the leader until there is room in the other half.
 */
export class PolledRoom {
  readonly #halfBytes: number;
  readonly #claims = new Set<Claim>();
  #promisedBytes = 0;
  #usedBytes = 0;

  constructor(capacityBytes: number) {
    this.#halfBytes = capacityBytes / 2;
  }

  /** Whether polls wait for what unread replies hold. */
  get isShort(): boolean {
    return this.#claims.size > 0;
  }

  /** Returns how much it has promised, which may be nothing. Held polls leave at least half to others. */
  promise(wantedBytes: number, isHeld: boolean): number {
    const overBytes = Math.max(0, this.#usedBytes - this.#halfBytes);
    const freeBytes = (isHeld ? this.#halfBytes / 2 : this.#halfBytes) - this.#promisedBytes - overBytes;
    const limitBytes = Math.min(wantedBytes, isHeld ? HELD_POLL_BYTES : Infinity, freeBytes / 4);
    const bytes = this.isShort ? 0 : Math.max(0, Math.floor(limitBytes));
    this.#promisedBytes += bytes;
    return bytes;
  }

  /** The answer has come with `usedBytes`, or never will. */
  settle(promisedBytes: number, usedBytes: number): void {
    this.#promisedBytes -= promisedBytes;
    this.#usedBytes += usedBytes;
  }

  /** Oldest first. One that is larger than the room goes when it would be alone. It returns what withdraws the claim. */
  claim(bytes: number, granted: () => void): () => void {
    const claim = { bytes, granted };
    this.#claims.add(claim);
    this.release(0);
    return () => {
      this.#claims.delete(claim);
      this.release(0);
    };
  }

  release(bytes: number): void {
    this.#usedBytes -= bytes;
    for (const claim of this.#claims) {
      if (this.#usedBytes > 0 && this.#usedBytes + claim.bytes > this.#halfBytes) return;
      this.#claims.delete(claim);
      this.#usedBytes += claim.bytes;
      claim.granted();
    }
  }
}
