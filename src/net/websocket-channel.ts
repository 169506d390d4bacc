import type { Socket } from 'node:net';
import type { WebSocket } from 'ws';
import type { Channel, ChannelOwner } from './channel.js';
import { ChunkFeed } from './chunk-feed.js';
import { remoteAddress } from './listener.js';

/** A message is collected whole before it is seen, so a stranger's must be cut short. Two reads may be ahead. */
const SPARE_BYTES_BEFORE_LOGIN = 128 * 1024;
const CloseCode = { normal: 1000, notBinary: 1003 } as const;

/** Binary messages as a stream of bytes: a frame may span messages, and a message hold many frames. */
export class WebSocketChannel implements Channel {
  readonly address: string;
  readonly #webSocket: WebSocket;
  readonly #socket: Socket;
  readonly #maxBytesBeforeLogin: number;
  readonly #feed = new ChunkFeed(() => {
    if (this.#feed.isEmpty && this.#webSocket.isPaused) this.#webSocket.resume();
  });

  constructor(webSocket: WebSocket, socket: Socket, maxBytesBeforeLogin: number) {
    this.address = remoteAddress(socket);
    this.#webSocket = webSocket;
    this.#socket = socket;
    this.#maxBytesBeforeLogin = maxBytesBeforeLogin + SPARE_BYTES_BEFORE_LOGIN;
  }

  start(owner: ChannelOwner): void {
    const webSocket = this.#webSocket;
    let collectedBytes = 0;
    this.#feed.start(owner);
    this.#socket.prependListener('data', ({ length }) => {
      collectedBytes += length;
      if (collectedBytes > this.#maxBytesBeforeLogin && !owner.loggedIn) this.destroy();
    });
    webSocket.on('message', (bytes: Buffer, isBinary) => {
      collectedBytes = 0;
      if (isBinary) this.#feed.push(bytes);
      else webSocket.close(CloseCode.notBinary, 'Send binary messages.');
      if (!this.#feed.isEmpty) webSocket.pause();
    });
    // A client that pings and does not read must not pile up answers.
    webSocket.on('ping', (bytes) => {
      if (webSocket.bufferedAmount === 0) webSocket.pong(bytes);
    });
    // Every error is followed by `close`.
    webSocket.on('error', () => {}).on('close', () => this.#feed.close());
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
    const written = (error?: Error) => {
      if (!error) done();
    };
    this.#socket.cork();
    for (const [index, piece] of pieces.entries()) {
      const fin = index === pieces.length - 1;
      this.#webSocket.send(piece, { fin, binary: true }, fin ? written : undefined);
    }
    this.#socket.uncork();
  }

  end(): void {
    this.#webSocket.close(CloseCode.normal);
  }

  destroy(): void {
    this.#webSocket.terminate();
  }
}
