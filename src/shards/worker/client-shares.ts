/** What one client's unsent replies may hold before its next poll waits. */
const MAX_UNSENT_BYTES = 4 << 20;
/** Smaller replies are not worth counting: a connection has few polls under way. */
const COUNTED_FROM_BYTES = 4096;

interface Share {
  readonly clientId: number;
  unsentBytes: number;
  readonly waiters: (() => void)[];
}

/** Keeps a client that does not read its replies from filling a shard's memory with more of them. */
export class ClientShares {
  /** Polls that wait for their own client. */
  waitingCount = 0;
  readonly #pool: { readonly shareBytes: number };
  readonly #shares = new Map<number, Share>();
  readonly #replies = new Map<number, { readonly share: Share; readonly bytes: number }>();

  constructor(pool: { readonly shareBytes: number }) {
    this.#pool = pool;
  }

  noteReply(clientId: number, slabAt: number, bytes: number): void {
    if (bytes < COUNTED_FROM_BYTES) return;
    let share = this.#shares.get(clientId);
    if (share === undefined) {
      share = { clientId, unsentBytes: 0, waiters: [] };
      this.#shares.set(clientId, share);
    }
    share.unsentBytes += bytes;
    this.#replies.set(slabAt, { share, bytes });
  }

  isFull(clientId: number): boolean {
    const unsentBytes = this.#shares.get(clientId)?.unsentBytes ?? 0;
    return unsentBytes >= Math.min(MAX_UNSENT_BYTES, this.#pool.shareBytes);
  }

  /** Only while `isFull`. */
  whenRoom(clientId: number, retry: () => void): void {
    this.#shares.get(clientId)?.waiters.push(retry);
    this.waitingCount += 1;
  }

  noteReleased(slabAt: number): void {
    const reply = this.#replies.get(slabAt);
    if (reply === undefined) return;
    const { share } = reply;
    this.#replies.delete(slabAt);
    share.unsentBytes -= reply.bytes;
    while (share.waiters.length > 0 && !this.isFull(share.clientId)) {
      this.waitingCount -= 1;
      share.waiters.shift()?.();
    }
    if (share.unsentBytes === 0) this.#shares.delete(share.clientId);
  }
}
