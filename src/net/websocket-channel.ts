import { lengthOf } from '../base/pieces.js';
import type { BufferBudget } from './buffer-budget.js';
import { type Channel, type ChannelOwner, copyToOwner } from './channel.js';
import { ChunkFeed } from './chunk-feed.js';
import type { SocketChannel } from './socket-channel.js';
import { CloseCode, FrameReader, frameHeader, landing, Opcode } from './websocket-frames.js';

/** What the socket leaves of an immediate write is copied, so larger replies are written while borrowed. */
const MAX_IMMEDIATE_BYTES = 64 * 1024;
/** What a paused owner leaves of a read is copied. Reads stay this short until the budget grants a whole landing. */
const narrowLanding = landing.subarray(0, 16 * 1024);

/** Binary messages as a stream of bytes: a frame may span messages, and a message hold many frames. */
export class WebSocketChannel implements Channel {
  readonly address: string;
  readonly #socket: SocketChannel;
  readonly #handshake: Buffer;
  readonly #early: Buffer;
  readonly #buffers: BufferBudget;
  readonly #frames = new FrameReader();
  readonly #feed = new ChunkFeed(() => this.#readOn());
  #owner: ChannelOwner | undefined;
  #landing = narrowLanding;
  #unfinishedWrites = 0;
  #isClosing = false;

  /** `handshake` answers the upgrade, and `early` is what came in one read with that request. */
  constructor(socket: SocketChannel, handshake: Buffer, early: Buffer, buffers: BufferBudget) {
    this.#buffers = buffers;
    this.address = socket.address;
    this.#socket = socket;
    this.#handshake = handshake;
    this.#early = early;
  }

  start(owner: ChannelOwner): void {
    const reader: ChannelOwner = {
      loggedIn: false,
      readTarget: () => this.#landing,
      received: (bytes) => this.#received(bytes),
      whenAnswered() {},
      ended: () => owner.ended(),
      closed: () => {
        if (this.#landing === landing) this.#buffers.endLease(landing.length);
        this.#feed.close();
      },
    };
    this.#owner = owner;
    this.#feed.start(owner);
    this.#socket.start(reader);
    this.#send([this.#handshake]);
    for (let at = 0; at < this.#early.length; ) at += copyToOwner(reader, this.#early, at);
  }

  pause(): void {
    this.#feed.pause();
  }

  resume(): void {
    this.#feed.resume();
  }

  writeNow(pieces: readonly Uint8Array[]): number {
    const bytes = lengthOf(pieces);
    if (this.#isClosing) return bytes;
    if (this.#unfinishedWrites > 0 || bytes > MAX_IMMEDIATE_BYTES) return 0;
    const message = [frameHeader(Opcode.binary, bytes), ...pieces];
    const writtenBytes = this.#socket.writeNow(message);
    if (writtenBytes === 0) return 0;
    // A message that has begun must go whole, before any other.
    if (writtenBytes < lengthOf(message)) this.#send([Buffer.concat(message).subarray(writtenBytes)]);
    return bytes;
  }

  write(pieces: readonly Uint8Array[], done: () => void): void {
    this.#send([frameHeader(Opcode.binary, lengthOf(pieces)), ...pieces], done);
  }

  checkPeer(): void {
    this.#socket.checkPeer();
  }

  end(): void {
    this.#close(CloseCode.normal);
  }

  destroy(): void {
    this.#socket.destroy();
  }

  #received(bytes: number): void {
    const isCramped = this.#landing === narrowLanding && bytes === narrowLanding.length;
    if (isCramped && this.#owner?.loggedIn && this.#buffers.tryLease(landing.length)) this.#landing = landing;
    const data = this.#frames.read(bytes);
    if (data.length > 0) this.#feed.pushBorrowed(data);
    else this.#readOn();
    if (!this.#feed.isEmpty) this.#socket.pause();
    this.#answerPing();
  }

  #readOn(): void {
    if (!this.#feed.isEmpty) return;
    this.#socket.resume();
    const { closeCode } = this.#frames;
    if (closeCode === undefined || this.#isClosing) return;
    this.#close(closeCode);
    this.#owner?.ended();
  }

  /** Only the last one, so that a client that pings and does not read cannot pile up answers. */
  #answerPing(): void {
    const { ping } = this.#frames;
    if (ping === undefined || this.#unfinishedWrites > 0 || this.#isClosing) return;
    this.#frames.ping = undefined;
    this.#send([Buffer.concat([frameHeader(Opcode.pong, ping.length), ping])]);
  }

  #close(code: number): void {
    if (this.#isClosing) return;
    this.#isClosing = true;
    const reason = code === CloseCode.notBinary ? 'Send binary messages.' : '';
    const payload = Buffer.concat([Buffer.of(code >> 8, code & 0xff), Buffer.from(reason)]);
    this.#send([frameHeader(Opcode.close, payload.length), payload]);
    this.#socket.end();
  }

  #send(pieces: readonly Uint8Array[], done?: () => void): void {
    this.#unfinishedWrites += 1;
    this.#socket.write(pieces, () => {
      this.#unfinishedWrites -= 1;
      this.#answerPing();
      done?.();
    });
  }
}
