/** How a connection is made in a browser. It stands in for connection/platform.ts. */
import type * as NodePlatform from '../connection/platform.js';
import { authority, deliver, eachPart, type OpenTransport } from '../connection/transport.js';
import { invalidArgument } from '../errors.js';

const MESSAGE_BYTES = 256 * 1024;
/** A browser queues without limit, and has no event for room. */
const MAX_BUFFERED_BYTES = 1024 * 1024;
const ROOM_CHECK_MS = 10;

export const DEFAULT_TRANSPORT: typeof NodePlatform.DEFAULT_TRANSPORT = 'websocket';

export const fileContents: typeof NodePlatform.fileContents = (key) => {
  throw invalidArgument(`A browser cannot read ${key}.`);
};

export const opener: typeof NodePlatform.opener = (transport, tls, path) => {
  if (transport !== 'websocket') throw invalidArgument('In a browser, use galgo+ws:// or galgo+wss://.');
  if (tls?.ca || tls?.cert || tls?.serverName || tls?.verify === false) {
    throw invalidArgument('A browser checks and shows certificates by itself, so tls is true or false.');
  }
  return webSocketTransport(tls ? 'wss' : 'ws', path);
};

function webSocketTransport(scheme: string, path: string): OpenTransport {
  return (host, port, sink) => {
    const webSocket = new WebSocket(`${scheme}://${authority(host, port)}${path}`);
    const isClosed = () => webSocket.readyState !== WebSocket.OPEN;
    // A page is not told why.
    let failure: Error | undefined = new Error(
      `the broker is unreachable or untrusted, or websocket.allowed_origins does not list ${origin}`,
    );
    let isEnded = false;
    webSocket.binaryType = 'arraybuffer';
    webSocket.onopen = () => {
      failure = undefined;
      sink.opened();
    };
    webSocket.onmessage = ({ data }) => deliver(sink, Buffer.from(data), () => isEnded);
    webSocket.onclose = () => sink.closed(failure);
    const whenRoom = (done: () => void) => {
      if (webSocket.bufferedAmount <= MAX_BUFFERED_BYTES) queueMicrotask(done);
      else if (!isClosed()) setTimeout(() => whenRoom(done), ROOM_CHECK_MS);
    };
    return {
      write(chunks, done) {
        if (isClosed()) return;
        eachPart(chunks, MESSAGE_BYTES, (part) => webSocket.send(part as Uint8Array<ArrayBuffer>));
        whenRoom(done);
      },
      close() {
        isEnded = true;
        webSocket.close();
      },
    };
  };
}
