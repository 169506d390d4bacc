import { MessageChannel, type MessagePort } from 'node:worker_threads';
import { PortStream } from '../base/port-stream.js';
import { CERTIFICATE_TOKEN } from '../protocol/login.js';
import { Client } from './client.js';
import { settingsFrom } from './connection/options.js';
import { deliver, type OpenTransport } from './connection/transport.js';

/** Connects to the broker in this process through a local listener that it opened. No socket or password is needed. */
export function connectLocally(localListener: MessagePort): Promise<Client> {
  const openTransport: OpenTransport = (_host, _port, sink) => {
    const { port1, port2 } = new MessageChannel();
    let isClosed = false;
    const received = (chunk: Buffer) => {
      deliver(sink, chunk, () => isClosed);
      stream.consumed();
    };
    const stream = new PortStream(port1, received, () => sink.closed(undefined));
    port1.unref();
    localListener.postMessage(port2, [port2]);
    process.nextTick(() => sink.opened());
    return {
      write: (chunks, done) => stream.write(chunks, done),
      close() {
        isClosed = true;
        stream.close();
      },
    };
  };
  return new Client({
    ...settingsFrom({ token: CERTIFICATE_TOKEN }),
    discover: false,
    isLocal: true,
    openTransport,
  }).open(undefined);
}
