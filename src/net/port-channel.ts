import { MessageChannel, type MessagePort } from 'node:worker_threads';
import { PortStream } from '../base/port-stream.js';
import type { Channel, ChannelOwner } from './channel.js';
import { ChunkFeed } from './chunk-feed.js';

/** A client on another thread of this process. */
class PortChannel implements Channel {
  readonly address: string;
  readonly #stream: PortStream;
  readonly #feed = new ChunkFeed(() => this.#stream.consumed());

  constructor(port: MessagePort, address: string) {
    this.address = address;
    this.#stream = new PortStream(
      port,
      (chunk) => this.#feed.push(chunk),
      () => this.#feed.close(),
    );
  }

  start(owner: ChannelOwner): void {
    this.#feed.start(owner);
  }

  pause(): void {
    this.#feed.pause();
  }

  resume(): void {
    this.#feed.resume();
  }

  writeNow(pieces: readonly Uint8Array[]): number {
    return this.#stream.writeNow(pieces);
  }

  write(pieces: readonly Uint8Array[], done: () => void): void {
    this.#stream.write(pieces, done);
  }

  end(): void {
    this.#stream.close();
  }

  destroy(): void {
    this.#stream.close();
  }
}

/** Each port that is posted to the returned one becomes a connection. */
export function listenOnPort(label: string, accept: (channel: Channel) => void): MessagePort {
  const { port1, port2 } = new MessageChannel();
  port1.on('message', (port: MessagePort) => accept(new PortChannel(port, label))).unref();
  return port2;
}
