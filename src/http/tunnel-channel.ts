import type { IncomingMessage, ServerResponse } from 'node:http';
import { lengthOf } from '../base/pieces.js';
import type { Channel, ChannelOwner } from '../net/channel.js';
import { ChunkFeed } from '../net/chunk-feed.js';
import { Tunnel } from '../protocol/tunnel.js';

interface Write {
  readonly pieces: readonly Uint8Array[];
  done(): void;
}

/**
 * A connection made of HTTP requests: at most one that brings bytes, and one that waits for bytes.
 * A request that is cut short or out of place ends it, as a reset ends a socket.
 */
export class TunnelChannel implements Channel {
  readonly address: string;
  readonly #onClosed: () => void;
  readonly #absenceMs: number;
  readonly #feed = new ChunkFeed(() => this.#readOn());
  #sender: ServerResponse | undefined;
  #receiver: ServerResponse | undefined;
  /** The response that borrows the owner's pieces. */
  #borrower: ServerResponse | undefined;
  #waiting: Write | undefined;
  /** Ends a read that has waited too long, or else a tunnel that nobody reads. */
  #timer: NodeJS.Timeout | undefined;
  #inBytes = 0;
  #outBytes = 0;
  #isOpen = true;

  constructor(address: string, absenceMs: number, onClosed: () => void) {
    this.address = address;
    this.#absenceMs = absenceMs;
    this.#onClosed = onClosed;
  }

  start(owner: ChannelOwner): void {
    this.#feed.start(owner);
    this.#after(this.#absenceMs, () => this.destroy());
  }

  /** Its answer waits until the owner has taken the whole body, which is what slows a client down. */
  bring(request: IncomingMessage, response: ServerResponse, position: number): void {
    if (this.#sender || position !== this.#inBytes) return void this.#refuse(response);
    this.#sender = response;
    request
      .on('data', (chunk: Buffer) => {
        if (!this.#isOpen) return;
        this.#inBytes += chunk.length;
        this.#feed.push(chunk);
        if (!this.#feed.isEmpty) request.pause();
      })
      .on('end', () => this.#readOn());
    response.on('close', () => {
      if (this.#sender === response) this.destroy();
    });
  }

  take(response: ServerResponse, position: number): void {
    if (this.#receiver || position !== this.#outBytes) return void this.#refuse(response);
    this.#receiver = response.on('close', () => {
      if (this.#receiver === response) this.destroy();
    });
    this.#after(Tunnel.holdMs, () => this.#releaseReceiver().writeHead(204).end());
    this.#answer();
  }

  pause(): void {
    this.#feed.pause();
  }

  resume(): void {
    this.#feed.resume();
  }

  writeNow(): number {
    return 0;
  }

  write(pieces: readonly Uint8Array[], done: () => void): void {
    this.#waiting = { pieces, done };
    this.#answer();
  }

  end(): void {
    this.destroy();
  }

  destroy(): void {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    clearTimeout(this.#timer);
    for (const response of [this.#sender, this.#receiver]) if (response) sayClosed(response);
    this.#onClosed();
    if (this.#borrower) this.#borrower.destroy();
    else process.nextTick(() => this.#feed.close());
  }

  #releaseReceiver(): ServerResponse {
    const receiver = this.#receiver as ServerResponse;
    this.#receiver = undefined;
    this.#after(this.#absenceMs, () => this.destroy());
    return receiver;
  }

  #answer(): void {
    if (this.#waiting === undefined || this.#receiver === undefined || !this.#isOpen) return;
    const { pieces, done } = this.#waiting;
    const bytes = lengthOf(pieces);
    const response = this.#releaseReceiver();
    this.#waiting = undefined;
    this.#outBytes += bytes;
    this.#borrower = response.on('close', () => {
      this.#borrower = undefined;
      if (!this.#isOpen) this.#feed.close();
      else if (response.writableFinished) done();
      else this.destroy();
    });
    response.writeHead(200, { 'content-type': 'application/octet-stream', 'content-length': bytes }).cork();
    for (const piece of pieces) response.write(piece);
    response.end();
  }

  #readOn(): void {
    const sender = this.#sender;
    if (sender === undefined || !this.#isOpen || !this.#feed.isEmpty) return;
    if (!sender.req.readableEnded) return void sender.req.resume();
    this.#sender = undefined;
    sender.writeHead(204).end();
  }

  #refuse(response: ServerResponse): void {
    sayClosed(response);
    this.destroy();
  }

  #after(delayMs: number, act: () => void): void {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(act, delayMs);
  }
}

export function sayClosed(response: ServerResponse): void {
  response.req.resume();
  response.writeHead(Tunnel.closedStatus).end();
}
