import { lengthOf } from '../base/pieces.js';
import type { SocketChannel } from '../base/sockets/socket-channel.js';
import type { Channel, ChannelOwner } from './channel.js';
import { CloseCode, FrameReader, frameHeader, Opcode } from './websocket-frames.js';

/** What the socket leaves of an immediate write is copied, so larger replies are written while borrowed. */
const MAX_IMMEDIATE_BYTES = 64 * 1024;

/**
 * Binary messages as a stream of bytes: a frame may span messages, and a message hold many frames. The socket is read
 * straight into the owner's memory, and unmasked there.
 */
export class WebSocketChannel implements Channel {
  readonly address: string;
  readonly #socket: SocketChannel;
  readonly #handshake: Buffer;
  readonly #frames = new FrameReader();
  #owner: ChannelOwner | undefined;
  #targetAt = 0;
  #unfinishedWrites = 0;
  #isPaused = false;
  #isClosing = false;

  /** `handshake` answers the upgrade. */
  constructor(socket: SocketChannel, handshake: Buffer) {
    this.address = socket.address;
    this.#socket = socket;
    this.#handshake = handshake;
  }

  start(owner: ChannelOwner): void {
    this.#owner = owner;
    this.#socket.start({
      readTarget: () => {
        const target = owner.readTarget();
        this.#targetAt = target.byteOffset;
        return target;
      },
      received: (bytes) => this.#received(owner, bytes),
      ended: () => owner.ended(),
      closed: () => {
        this.#owner = undefined;
        owner.closed();
      },
    });
    this.#send([this.#handshake]);
  }

  pause(): void {
    this.#isPaused = true;
    this.#socket.pause();
  }

  resume(): void {
    this.#isPaused = false;
    this.#socket.resume();
    // The owner may be in the middle of a read.
    if (this.#frames.closeCode !== undefined) process.nextTick(() => this.#answerClose());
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

  #received(owner: ChannelOwner, bytes: number): void {
    const dataBytes = this.#frames.read(owner.kernel, this.#targetAt, this.#targetAt + bytes);
    if (dataBytes > 0) owner.received(dataBytes);
    this.#answerClose();
    this.#answerPing();
  }

  /** Only once the owner has taken all that came before. */
  #answerClose(): void {
    const { closeCode } = this.#frames;
    if (closeCode === undefined || this.#isClosing || this.#isPaused) return;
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
