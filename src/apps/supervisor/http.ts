/** HTTP/1.1, a whole message at a time. A message's first pair is its method and target, or its status. */
import { once } from 'node:events';
import http, { type IncomingMessage, type ServerResponse } from 'node:http';
import https from 'node:https';
import { type AddressInfo, isIP } from 'node:net';
import { identityAsPem } from '../../base/pem.js';
import { type Address, formatAddress } from '../../config/address.js';
import { AppError, afterWord, checkBody, MAX_BODY_BYTES } from '../abi.js';
import { Inbox } from './handles.js';
import { pairsOf } from './log.js';
import type { Calls } from './run.js';
import { ClientTls, grantedAddress, ServerTls } from './tls.js';

const MAX_CONNECTIONS = 64;
/** For each listener: requests that are being read, waiting, or being answered. */
const MAX_UNDER_WAY = 32;
const TIMEOUT_MS = 30_000;
/** Node works these out from the body. From a guest they could make one message read as two. */
const FRAMING_HEADERS = /^(content-length|transfer-encoding|connection|upgrade|expect|trailer)$/i;

type Pair = [name: string, value: string];

async function readMessage(message: IncomingMessage, first: Pair): Promise<Uint8Array> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  const tooLarge = () => new AppError('limit', `A body may have ${MAX_BODY_BYTES} bytes.`);
  for await (const chunk of message.iterator({ destroyOnReturn: false })) {
    bytes += chunk.length;
    if (bytes > MAX_BODY_BYTES) throw tooLarge();
    chunks.push(chunk);
  }
  const head = Buffer.from(`${[...first, ...message.rawHeaders].join('\0')}\0`);
  return afterWord(head.length, head, Buffer.concat(chunks));
}

function headersOf(pairs: readonly Pair[]): Record<string, string[]> {
  const headers: Record<string, string[]> = Object.create(null);
  for (const [name, value] of pairs) {
    http.validateHeaderName(name);
    http.validateHeaderValue(name, value);
    const key = name.toLowerCase();
    if (!FRAMING_HEADERS.test(key)) headers[key] = [...(headers[key] ?? []), value];
  }
  return headers;
}

function refuse(response: ServerResponse, status: number): void {
  if (!response.headersSent)
    response.writeHead(status, { connection: 'close' }).end(http.STATUS_CODES[status]);
}

/** One request, and the way to answer it. */
class HttpExchange extends Inbox<Uint8Array> {
  static readonly label = 'an HTTP request that was accepted';
  static readonly maxHeld = 32;
  readonly #response: ServerResponse;

  constructor(request: Uint8Array, response: ServerResponse) {
    super();
    this.#response = response;
    this.push(request);
    this.end(new AppError('closed', 'The request has been read.'));
  }

  write([status]: Pair, headers: readonly Pair[], body: Uint8Array): void {
    if (!/^[2-5]\d\d$/.test(status)) throw new AppError('invalid', 'A status is from 200 to 599.');
    const response = this.#response;
    if (response.headersSent)
      throw new AppError('closed', 'The request has been answered, or has timed out.');
    for (const [name, values] of Object.entries(headersOf(headers))) response.setHeader(name, values);
    response.statusCode = Number(status);
    response.end(body);
  }

  override close(): void {
    refuse(this.#response, 500);
  }
}

function tlsOptions({ identity, authorities }: ServerTls | ClientTls) {
  return { ...(identity && identityAsPem(identity)), ...(authorities && { ca: authorities.map(String) }) };
}

export class HttpListener extends Inbox<HttpExchange> {
  static readonly label = 'an HTTP listener';
  static readonly maxHeld = 4;
  port = 0;
  readonly #server: http.Server;
  #underWayCount = 0;

  constructor(tls: ServerTls | undefined) {
    super();
    const timeouts = { requestTimeout: TIMEOUT_MS, headersTimeout: TIMEOUT_MS, handshakeTimeout: TIMEOUT_MS };
    this.#server = tls
      ? https.createServer({ ...timeouts, ...tlsOptions(tls), requestCert: tls.authorities !== undefined })
      : http.createServer(timeouts);
    this.#server.maxConnections = MAX_CONNECTIONS;
    this.#server.setTimeout(2 * TIMEOUT_MS);
    this.#server.on('request', (request, response) => void this.#receive(request, response));
  }

  async listen(address: Address): Promise<this> {
    await once(this.#server.listen(address), 'listening');
    // Such as having no descriptor for one connection. The listener goes on.
    this.#server.on('error', () => {});
    this.port = (this.#server.address() as AddressInfo).port;
    return this;
  }

  /** Answers that were written get a moment to leave. */
  override close(): void {
    this.end(new AppError('closed', 'The listener was closed.'));
    for (const exchange of this.items.splice(0)) exchange.close();
    this.#server.close();
    setTimeout(() => this.#server.closeAllConnections(), 1000);
  }

  async #receive(request: IncomingMessage, response: ServerResponse): Promise<void> {
    if (this.#underWayCount >= MAX_UNDER_WAY || this.hasEnded) return refuse(response, 503);
    let exchange: HttpExchange | undefined;
    const timer = setTimeout(refuse, TIMEOUT_MS, response, 504);
    const { socket } = request;
    // A response that is queued behind another hears nothing when the connection goes.
    const over = () => {
      socket.off('close', over);
      response.off('close', over);
      clearTimeout(timer);
      this.#underWayCount -= 1;
      if (exchange) this.withdraw(exchange);
    };
    this.#underWayCount += 1;
    socket.setMaxListeners(2 * MAX_UNDER_WAY).once('close', over);
    response.once('close', over);
    try {
      exchange = new HttpExchange(
        await readMessage(request, [request.method ?? '', request.url ?? '']),
        response,
      );
      if (this.hasEnded || socket.destroyed) refuse(response, 503);
      else this.push(exchange);
    } catch {
      refuse(response, 413);
      request.resume();
    }
  }
}

/** Requests to one address, one at a time. No redirect is followed. */
class HttpConnection extends Inbox<Uint8Array | Error> {
  static readonly label = 'an HTTP connection';
  static readonly maxHeld = 16;
  readonly #address: Address;
  readonly #agent: http.Agent;
  #isBusy = false;

  constructor(address: Address, tls: ClientTls | undefined) {
    super();
    this.#address = address;
    // Node would otherwise check the certificate against the guest's Host header.
    const servername = isIP(address.host) ? '' : address.host;
    this.#agent = tls
      ? new https.Agent({ keepAlive: true, servername, ...tlsOptions(tls) })
      : new http.Agent({ keepAlive: true });
  }

  write([method, path]: Pair, pairs: readonly Pair[], body: Uint8Array): void {
    if (this.#isBusy || this.items.length > 0) throw new AppError('invalid', 'Read the last response first.');
    if (!path.startsWith('/') || /^connect$/i.test(method)) {
      throw new AppError('invalid', "A request's target starts with a slash, and its method is not CONNECT.");
    }
    const { host, ...headers } = headersOf(pairs);
    const request = (this.#agent instanceof https.Agent ? https : http).request({
      ...{ ...this.#address, method, path, agent: this.#agent },
      headers: { ...headers, host: host?.[0] ?? formatAddress(this.#address), 'content-length': body.length },
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    this.#isBusy = true;
    const responded = new Promise<IncomingMessage>((resolve, reject) => {
      const closed = () => reject(new Error('The connection closed without a response.'));
      request.on('response', resolve).on('error', reject).on('close', closed).end(body);
    });
    void responded
      .then((response) => readMessage(response, [String(response.statusCode), response.statusMessage ?? '']))
      .catch((error: Error) => {
        request.destroy();
        return error;
      })
      .then((outcome) => {
        this.#isBusy = false;
        this.push(outcome);
      });
  }

  override close(): void {
    this.#agent.destroy();
  }
}

export const httpCalls: Calls<'http_bind' | 'http_accept' | 'http_connect' | 'http_read' | 'http_write'> = {
  async http_bind(run, text, tlsHandle) {
    const address = grantedAddress(run, 'http-bind', text);
    run.handles.checkRoom(HttpListener);
    const listener = new HttpListener(tlsHandle === 0 ? undefined : run.handles.get(tlsHandle, ServerTls));
    return run.handles.add(await listener.listen(address));
  },
  http_accept(run, handle) {
    run.handles.checkRoom(HttpExchange);
    return run.handles.add(run.handles.get(handle, HttpListener).take());
  },
  http_connect(run, text, tlsHandle) {
    const address = grantedAddress(run, 'http-connect', text);
    return run.handles.add(
      new HttpConnection(address, tlsHandle === 0 ? undefined : run.handles.get(tlsHandle, ClientTls)),
    );
  },
  http_read(run, handle) {
    const message = run.handles.get(handle, HttpExchange, HttpConnection).take();
    if (message instanceof Error) throw message;
    return message;
  },
  http_write(run, handle, head, body) {
    const [first = ['', ''], ...headers] = pairsOf(head);
    run.handles.get(handle, HttpExchange, HttpConnection).write(first, headers, checkBody(body));
  },
};
