import { lengthOf } from '../base/pieces.js';
import type { QuicEndpoint } from '../base/quic-addon.js';
import type { BufferBudget } from './buffer-budget.js';
import type { Channel, ChannelOwner } from './channel.js';
import { ChunkFeed } from './chunk-feed.js';

const KIBIBYTE = 1024;
/** The addon's window each way, until a client that has logged in needs more and the budget has it. */
const NARROW_WINDOW_BYTES = 32 * KIBIBYTE;
const STREAM_WINDOW_BYTES = 512 * KIBIBYTE;
const MAX_STREAMS = 8;
/** What the addon may have read out of the window before the owner takes it. */
const CHUNKS_BYTES = 512 * KIBIBYTE;
const SEND_WINDOW_BYTES = 2048 * KIBIBYTE;
/**
 * The addon copies replies. Past this much, they stay with the connection, which then stops reading. Writing
 * goes on at half of it, and the addon reports in steps of 128 KiB, so it can be no less.
 */
const NARROW_UNWRITTEN_BYTES = 256 * KIBIBYTE;
const WIDE_UNWRITTEN_BYTES = 2048 * KIBIBYTE;

/**
 * A QUIC connection. Its streams are served in turn, each until the client has ended it and has been
 * answered: Iggy's clients open one for each request, and ours keeps one for all.
 */
export class QuicChannel implements Channel {
  readonly address: string;
  readonly #endpoint: QuicEndpoint;
  readonly #id: number;
  readonly #buffers: BufferBudget;
  readonly #feed = new ChunkFeed(() => {
    this.#endpoint.consumed(this.#id);
    this.#finishStreamIfRead();
  });
  #owner: ChannelOwner | undefined;
  #leasedBytes = 0;
  /** Counted until the window has been widened. */
  #narrowlyReadBytes: number | undefined = 0;
  #maxUnwrittenBytes = NARROW_UNWRITTEN_BYTES;
  #unwrittenBytes = 0;
  #onRoom: (() => void) | undefined;
  #hasStreamEnded = false;
  #usesManyStreams = false;
  #isClosed = false;

  constructor(endpoint: QuicEndpoint, id: number, address: string, buffers: BufferBudget) {
    this.#buffers = buffers;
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
    if (bytes > NARROW_WINDOW_BYTES / 2) this.#widenWriting();
    if (this.#unwrittenBytes + bytes > this.#maxUnwrittenBytes) return 0;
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
    this.#widenReading(chunk.length);
    this.#feed.pushBorrowed(chunk);
  }

  streamEnded(lastChunk: Buffer | undefined): void {
    this.#hasStreamEnded = true;
    this.#usesManyStreams = true;
    if (lastChunk) this.received(lastChunk);
    else this.#finishStreamIfRead();
  }

  written(bytes: number): void {
    this.#unwrittenBytes -= bytes;
    if (this.#unwrittenBytes > this.#maxUnwrittenBytes / 2) return;
    const onRoom = this.#onRoom;
    this.#onRoom = undefined;
    onRoom?.();
  }

  closed(): void {
    this.#isClosed = true;
    this.#buffers.endLease(this.#leasedBytes);
    this.#feed.close();
  }

  #lease(bytes: number): boolean {
    if (this.#isClosed || !this.#owner?.loggedIn || !this.#buffers.tryLease(bytes)) return false;
    this.#leasedBytes += bytes;
    return true;
  }

  #widenReading(readBytes: number): void {
    if (this.#narrowlyReadBytes === undefined) return;
    this.#narrowlyReadBytes += readBytes;
    if (this.#narrowlyReadBytes < NARROW_WINDOW_BYTES / 2) return;
    // Streams that wait their turn must not use up the window of the one that is being served.
    const windowBytes = STREAM_WINDOW_BYTES * (this.#usesManyStreams ? MAX_STREAMS : 1);
    if (!this.#lease(windowBytes + CHUNKS_BYTES)) return;
    this.#narrowlyReadBytes = undefined;
    this.#endpoint.setReceiveWindow(this.#id, windowBytes);
  }

  #widenWriting(): void {
    if (this.#maxUnwrittenBytes === WIDE_UNWRITTEN_BYTES) return;
    if (!this.#lease(WIDE_UNWRITTEN_BYTES + SEND_WINDOW_BYTES)) return;
    this.#maxUnwrittenBytes = WIDE_UNWRITTEN_BYTES;
    this.#endpoint.setSendWindow(this.#id, SEND_WINDOW_BYTES);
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
