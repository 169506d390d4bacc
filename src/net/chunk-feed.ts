import { copyToOwner } from '../base/sockets/socket-owner.js';
import type { ChannelOwner } from './channel.js';

/** Hands chunks that a library has read to a channel's owner. Its source bounds them, by `onConsumed`. */
export class ChunkFeed {
  readonly #onConsumed: () => void;
  readonly #chunks: Buffer[] = [];
  #owner: ChannelOwner | undefined;
  #at = 0;
  #isPaused = false;

  constructor(onConsumed: () => void) {
    this.#onConsumed = onConsumed;
  }

  get isEmpty(): boolean {
    return this.#chunks.length === 0;
  }

  start(owner: ChannelOwner): void {
    this.#owner = owner;
  }

  push(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#feed();
  }

  /** For a chunk whose memory is about to be reused: what the owner does not take now is copied. */
  pushBorrowed(chunk: Buffer): void {
    this.push(chunk);
    if (this.#chunks.at(-1) === chunk) this.#chunks[this.#chunks.length - 1] = Buffer.from(chunk);
  }

  pause(): void {
    this.#isPaused = true;
  }

  resume(): void {
    if (!this.#isPaused) return;
    this.#isPaused = false;
    // The owner may be in the middle of a read.
    process.nextTick(this.#feed);
  }

  close(): void {
    const owner = this.#owner;
    this.#owner = undefined;
    this.#chunks.length = 0;
    owner?.closed();
  }

  readonly #feed = (): void => {
    for (let chunk = this.#chunks[0]; chunk && this.#owner && !this.#isPaused; chunk = this.#chunks[0]) {
      if (this.#at < chunk.length) this.#at += copyToOwner(this.#owner, chunk, this.#at);
      if (this.#at < chunk.length) continue;
      this.#at = 0;
      this.#chunks.shift();
      this.#onConsumed();
    }
  };
}
