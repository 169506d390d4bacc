import type { Agent, IncomingMessage, RequestOptions, request } from 'node:http';
import { lengthOf } from '../../base/pieces.js';
import { Tunnel } from '../../protocol/tunnel.js';
import { nodeTlsOptions, type TlsSettings } from './tls.js';
import { deliver, eachPart, type OpenTransport, type Transport, type TransportSink } from './transport.js';

const FAREWELL_MS = 1000;

interface Piece {
  readonly bytes: Uint8Array;
  readonly done: (() => void) | undefined;
}

interface Web {
  readonly request: typeof request;
  readonly agent: Agent;
}

/** Loaded here, so that programs on other transports start sooner. */
async function loadWeb(tls: TlsSettings | undefined): Promise<Web> {
  const { request, Agent } = await (tls ? import('node:https') : import('node:http'));
  const secured = tls && { ...nodeTlsOptions(tls), maxCachedSessions: 0 };
  return { request, agent: new Agent({ keepAlive: true, noDelay: true, ...secured }) };
}

/** One request at a time carries bytes to the broker, while another always waits for its replies. */
class HttpTransport implements Transport {
  readonly #target: RequestOptions;
  readonly #sink: TransportSink;
  readonly #unsent: Piece[] = [];
  #web: Web | undefined;
  #key = '';
  #sentBytes = 0;
  #isSending = false;
  #isClosed = false;

  constructor(target: RequestOptions, tls: TlsSettings | undefined, sink: TransportSink) {
    this.#target = target;
    this.#sink = sink;
    this.#receive(tls).then(
      () => this.close(),
      (error) => this.close(error),
    );
  }

  write(chunks: readonly Uint8Array[], done: () => void): void {
    eachPart(chunks, Tunnel.sendBytes, (bytes, isLast) =>
      this.#unsent.push({ bytes, done: isLast ? done : undefined }),
    );
    if (!this.#isSending) this.#send().catch((error) => this.close(error));
  }

  close(error?: Error): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    const agent = this.#web?.agent;
    agent?.destroy();
    // Or the broker might keep this client's groups and repliers until it has missed it.
    if (this.#key) {
      const deadline = setTimeout(() => agent?.destroy(), FAREWELL_MS);
      const leave = () => {
        clearTimeout(deadline);
        agent?.destroy();
      };
      this.#post('close', 0).then(leave, leave);
    }
    process.nextTick(() => this.#sink.closed(error));
  }

  async #receive(tls: TlsSettings | undefined): Promise<void> {
    this.#web = await loadWeb(tls);
    if (this.#isClosed) return;
    const key = (await this.#post('open', 0)).headers[Tunnel.keyHeader];
    if (typeof key !== 'string') throw new Error("the answer is not from Galgo's HTTP port");
    this.#key = key;
    if (!this.#isClosed) this.#sink.opened();
    let receivedBytes = 0;
    const take = (chunk: Buffer) => {
      receivedBytes += chunk.length;
      deliver(this.#sink, chunk, () => this.#isClosed);
    };
    while (!this.#isClosed) {
      const { statusCode } = await this.#post('receive', receivedBytes, [], take);
      if (statusCode !== Tunnel.closedStatus) continue;
      this.#key = '';
      return;
    }
  }

  async #send(): Promise<void> {
    this.#isSending = true;
    while (this.#unsent.length > 0 && !this.#isClosed) {
      let bytes = 0;
      const count = this.#unsent.findIndex((piece) => {
        bytes += piece.bytes.length;
        return bytes > Tunnel.sendBytes;
      });
      const pieces = this.#unsent.splice(0, count < 0 ? Infinity : count);
      const body = pieces.map((piece) => piece.bytes);
      // The waiting request reports this too, after the last replies, which may say why.
      if ((await this.#post('send', this.#sentBytes, body)).statusCode === Tunnel.closedStatus) return;
      this.#sentBytes += lengthOf(body);
      for (const { done } of pieces) done?.();
    }
    this.#isSending = false;
  }

  /** Resolves once the whole response is read. */
  #post(verb: string, position: number, body: readonly Uint8Array[] = [], take?: (chunk: Buffer) => void) {
    const { request, agent } = this.#web as Web;
    const headers = {
      [Tunnel.keyHeader]: this.#key,
      [Tunnel.positionHeader]: position,
      'content-type': 'application/octet-stream',
      'content-length': lengthOf(body),
      'accept-encoding': 'identity',
    };
    const path = `${this.#target.path}${Tunnel.path}/${verb}`;
    return new Promise<IncomingMessage>((resolve, reject) => {
      const outgoing = request({ ...this.#target, method: 'POST', path, headers, agent }, (response) => {
        const { statusCode = 0 } = response;
        response.on('error', reject).on('end', () => resolve(response));
        if (statusCode === 200 && take) response.on('data', take);
        else if (statusCode === 204 || statusCode === Tunnel.closedStatus) response.resume();
        else outgoing.destroy(new Error(`HTTP status ${statusCode} for POST ${path}`));
      });
      outgoing.on('error', reject).on('socket', (socket) => socket.unref());
      for (const piece of body) outgoing.write(piece);
      outgoing.end();
    });
  }
}

export function httpTransport(tls: TlsSettings | undefined, path: string): OpenTransport {
  return (host, port, sink) => new HttpTransport({ host, port, path }, tls, sink);
}
