import type { Socket } from 'node:net';
import { messageOf } from '../../base/errors.js';
import { lengthOf } from '../../base/pieces.js';
import { copyShared } from '../../base/shared-memory.js';
import { SocketChannel } from '../../base/sockets/socket-channel.js';
import type { SocketOwner } from '../../base/sockets/socket-owner.js';
import type { FrameSocket, FrameStream } from '../../shards/replication.js';

/** One for all of a thread's sockets, so its bytes last only until a read's callback returns. */
const LANDING = Buffer.allocUnsafeSlow(64 * 1024);

function skip(pieces: readonly Uint8Array[], bytes: number): Uint8Array[] {
  let leftBytes = bytes;
  let index = 0;
  for (let piece = pieces[0]; piece && piece.length <= leftBytes; piece = pieces[++index])
    leftBytes -= piece.length;
  const rest = pieces.slice(index);
  if (rest[0]) rest[0] = rest[0].subarray(leftBytes);
  return rest;
}

function copyOf(pieces: readonly Uint8Array[]): Buffer {
  const copy = Buffer.allocUnsafe(lengthOf(pieces));
  let at = 0;
  for (const piece of pieces) {
    copyShared(copy, at, piece, 0, piece.length);
    at += piece.length;
  }
  return copy;
}

/** A stream of bytes to and from another node, read straight to where they belong and written from where they lie. */
export class PeerSocket implements FrameSocket, SocketOwner {
  readonly address: string;
  /** Resolves with the cause, once nothing that the socket was lent is in use. */
  readonly whenClosed: Promise<string>;
  receivedBytes = 0;
  /** All that it has been given to write. */
  sentBytes = 0;
  unsentBytes = 0;
  isPaused = false;
  readonly #channel: SocketChannel;
  #stream: FrameStream;
  #isReadingDirectly = false;
  #queued: Uint8Array[] = [];
  #queuedCallbacks: (() => void)[] = [];
  /** Set while the system takes no more. */
  #writingCallbacks: (() => void)[] | undefined;
  #isFlushDue = false;
  #closeCause: string | undefined;
  #hasClosed = false;
  #announceClose: (cause: string) => void = () => {};

  /** `socket` must not have been read from. */
  constructor(socket: Socket, isDirect: boolean, stream: FrameStream) {
    this.whenClosed = new Promise((resolve) => {
      this.#announceClose = resolve;
    });
    this.#stream = stream;
    this.#channel = new SocketChannel(socket, isDirect);
    this.address = this.#channel.address;
    this.#channel.start(this);
  }

  get isOpen(): boolean {
    return this.#closeCause === undefined;
  }

  /** Gives the rest of the bytes to `stream`, starting with those that its forerunner has read and not used. */
  handOver(stream: FrameStream, unused: Uint8Array): void {
    this.#stream = stream;
    if (this.#hasClosed) stream.close();
    this.resume();
    if (unused.length > 0) this.guarded(() => stream.receive(unused));
  }

  /** Whatever the other node's bytes make fail ends this connection, and nothing else. */
  guarded(work: () => void): void {
    try {
      if (this.isOpen) work();
    } catch (error) {
      this.destroy(`it sent what cannot be understood (${messageOf(error)})`);
    }
  }

  readTarget(): Uint8Array {
    const target = this.#stream.target();
    this.#isReadingDirectly = target !== undefined;
    return target ?? LANDING;
  }

  received(bytes: number): void {
    this.receivedBytes += bytes;
    this.guarded(() =>
      this.#isReadingDirectly ? this.#stream.filled(bytes) : this.#stream.receive(LANDING.subarray(0, bytes)),
    );
  }

  pause(): void {
    this.isPaused = true;
    this.#channel.pause();
  }

  resume(): void {
    this.isPaused = false;
    if (this.isOpen) this.#channel.resume();
  }

  write(pieces: readonly Uint8Array[]): void {
    if (!this.isOpen) return;
    const writtenBytes = this.unsentBytes === 0 ? this.#channel.writeNow(pieces) : 0;
    this.sentBytes += writtenBytes;
    if (writtenBytes < lengthOf(pieces)) this.send(copyOf(skip(pieces, writtenBytes)));
  }

  /** All that one turn of the event loop sends goes in one write. The piece is borrowed until `done` is called. */
  send(piece: Uint8Array, done?: () => void): void {
    if (this.#hasClosed) {
      done?.();
      return;
    }
    this.#queued.push(piece);
    if (done) this.#queuedCallbacks.push(done);
    this.sentBytes += piece.length;
    this.unsentBytes += piece.length;
    if (this.#isFlushDue || this.#writingCallbacks) return;
    this.#isFlushDue = true;
    setImmediate(this.flush);
  }

  readonly flush = (): void => {
    this.#isFlushDue = false;
    if (!this.isOpen || this.#writingCallbacks || this.#queued.length === 0) return;
    const bytes = this.unsentBytes;
    const rest = skip(this.#queued, this.#channel.writeNow(this.#queued));
    this.#writingCallbacks = this.#queuedCallbacks;
    this.#queued = [];
    this.#queuedCallbacks = [];
    if (rest.length === 0) this.#written(bytes);
    else this.#channel.write(rest, () => this.#written(bytes));
  };

  #written(bytes: number): void {
    const callbacks = this.#writingCallbacks ?? [];
    this.#writingCallbacks = undefined;
    this.unsentBytes -= bytes;
    for (const done of callbacks) done();
    if (this.#queued.length > 0) this.flush();
  }

  destroy(cause: string): void {
    this.#closeCause ??= cause;
    this.#channel.destroy();
  }

  ended(): void {
    this.destroy('it closed the connection');
  }

  closed(): void {
    this.#closeCause ??= 'the connection broke';
    this.#hasClosed = true;
    this.#stream.close();
    const callbacks = [...(this.#writingCallbacks ?? []), ...this.#queuedCallbacks.splice(0)];
    this.#writingCallbacks = undefined;
    this.#queued = [];
    for (const done of callbacks) done();
    this.#announceClose(this.#closeCause);
  }
}
