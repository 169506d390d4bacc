import type { MessagePort } from 'node:worker_threads';

export type RelayMessage =
  | { readonly type: 'data'; readonly id: number; readonly data: ArrayBuffer | null }
  | { readonly type: 'close'; readonly id: number };

/** Carries the ports of local connections between two processes. Their own flow control bounds what waits. */
export class PortRelay {
  readonly #ports = new Map<number, MessagePort>();
  readonly #send: (message: RelayMessage) => void;

  constructor(send: (message: RelayMessage) => void) {
    this.#send = send;
  }

  add(id: number, port: MessagePort): void {
    this.#ports.set(id, port);
    port.on('message', (data) => this.#send({ type: 'data', id, data }));
    port.on('close', () => this.#ports.delete(id) && this.#send({ type: 'close', id }));
  }

  receive(message: RelayMessage): void {
    const port = this.#ports.get(message.id);
    if (message.type === 'close') port?.close();
    else port?.postMessage(message.data, message.data ? [message.data] : []);
  }

  close(): void {
    for (const port of this.#ports.values()) port.close();
  }
}
