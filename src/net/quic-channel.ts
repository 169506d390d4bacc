import { lengthOf } from '../transport/pieces.js';
import type { QuicEndpoint } from '../transport/quic-addon.js';
import type { Channel, ChannelOwner } from './channel.js';
import { ChunkFeed } from './chunk-feed.js';

/** The addon copies replies. Past this much, they stay with the connection, which then stops reading. */
const MAX_UNWRITTEN_BYTES = 2 * 1024 * 1024;

/**
 * A QUIC connection. Its streams are served in turn, each until the client has ended it and has been
 * answered: Iggy's clients open one for each request, and ours keeps one for all.
 */
export class QuicChannel implements Channel {
  readonly address: string;
  readonly #endpoint: QuicEndpoint;
  readonly #id: number;
  readonly #feed = new ChunkFeed(() => {
    this.#endpoint.consumed(this.#id);
    this.#finishStreamIfRead();
  });
  #owner: ChannelOwner | undefined;
  #unwrittenBytes = 0;
  #onRoom: (() => void) | undefined;
  #hasStreamEnded = false;

  constructor(endpoint: QuicEndpoint, id: number, address: string) {
    this.address = address;
    this.#endpoint = endpoint;
    this.#id = id;
  }

  start(owner: ChannelOwner): void {
    this.#owner = owner;
    this.#feed.start(owner);
  }

  pause(): void {
    this.#feed.pause();
  }

  resume(): void {
    this.#feed.resume();
  }

  writeNow(pieces: readonly Uint8Array[]): number {
    const bytes = lengthOf(pieces);
    if (this.#unwrittenBytes + bytes > MAX_UNWRITTEN_BYTES) return 0;
    this.#hand(pieces, bytes);
    return bytes;
  }

  write(pieces: readonly Uint8Array[], done: () => void): void {
    this.#hand(pieces, lengthOf(pieces));
    this.#onRoom = done;
  }

  end(): void {
    this.#endpoint.finishStream(this.#id);
  }

  destroy(): void {
    this.#endpoint.disconnect(this.#id);
  }

  received(chunk: Buffer): void {
    this.#feed.pushBorrowed(chunk);
  }

  streamEnded(lastChunk: Buffer | undefined): void {
    this.#hasStreamEnded = true;
    if (lastChunk) this.#feed.pushBorrowed(lastChunk);
    else this.#finishStreamIfRead();
  }

  written(bytes: number): void {
    this.#unwrittenBytes -= bytes;
    if (this.#unwrittenBytes > MAX_UNWRITTEN_BYTES / 2) return;
    const onRoom = this.#onRoom;
    this.#onRoom = undefined;
    onRoom?.();
  }

  closed(): void {
    this.#feed.close();
  }

  #hand(pieces: readonly Uint8Array[], bytes: number): void {
    this.#unwrittenBytes += bytes;
    this.#endpoint.write(this.#id, pieces);
  }

  #finishStreamIfRead(): void {
    if (!this.#hasStreamEnded || !this.#feed.isEmpty) return;
    this.#hasStreamEnded = false;
    this.#owner?.whenAnswered(() => this.end());
  }
}
