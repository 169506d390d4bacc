import { randomBytes } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { isDeepStrictEqual } from 'node:util';
import type { CertifiedUser } from '../core/service.js';
import { type ListenerOptions, remoteAddress } from '../net/listener.js';
import { certifiedUserOf } from '../net/tls-server.js';
import { Tunnel } from '../protocol/tunnel.js';
import { sayClosed, TunnelChannel } from './tunnel-channel.js';

const VERBS = ['open', 'send', 'receive', 'close'] as const;
type Verb = (typeof VERBS)[number];

/** Undefined if the request is not for a tunnel. */
export function tunnelVerbOf({ method, url }: IncomingMessage): Verb | undefined {
  return method === 'POST' ? VERBS.find((name) => url === `${Tunnel.path}/${name}`) : undefined;
}

interface OpenTunnel {
  readonly channel: TunnelChannel;
  readonly certificate: CertifiedUser | undefined;
}

/** The connections of Galgo's client over HTTP. The acceptor counts and limits them with all others. */
export class Tunnels {
  readonly #accept: ListenerOptions['accept'];
  readonly #absenceMs: number;
  readonly #byKey = new Map<string, OpenTunnel>();
  /** One request may wait on each. */
  readonly #socketsWithQueue = new WeakSet<object>();

  constructor(accept: ListenerOptions['accept'], absenceMs: number) {
    this.#accept = accept;
    this.#absenceMs = absenceMs;
  }

  get isEmpty(): boolean {
    return this.#byKey.size === 0;
  }

  handle(verb: Verb, request: IncomingMessage, response: ServerResponse): void {
    const { socket } = request;
    if (response.socket !== null) this.#serve(verb, request, response);
    else if (this.#socketsWithQueue.has(socket)) socket.destroy();
    else {
      // The last response has yet to let go of the socket, which over TLS can outlast the client's reading it.
      // Until then this one would not hear of a close.
      this.#socketsWithQueue.add(socket);
      response.once('socket', () => {
        this.#socketsWithQueue.delete(socket);
        this.#serve(verb, request, response);
      });
    }
  }

  #serve(verb: Verb, request: IncomingMessage, response: ServerResponse): void {
    response.setHeader('cache-control', 'no-store');
    if (request.headers.origin !== undefined) response.writeHead(403).end('A page must use WebSocket.\n');
    else if (verb === 'open') this.#open(request, response);
    else this.#use(verb, request, response);
  }

  #open({ socket }: IncomingMessage, response: ServerResponse): void {
    const key = randomBytes(32).toString('base64url');
    const certificate = certifiedUserOf(socket);
    const channel = new TunnelChannel(remoteAddress(socket), this.#absenceMs, () => this.#byKey.delete(key));
    this.#byKey.set(key, { channel, certificate });
    this.#accept(channel, { transport: 'http', certificate });
    if (this.#byKey.has(key)) response.writeHead(204, { [Tunnel.keyHeader]: key }).end();
    else response.writeHead(503).end();
  }

  #use(verb: Exclude<Verb, 'open'>, request: IncomingMessage, response: ServerResponse): void {
    const tunnel = this.#byKey.get(String(request.headers[Tunnel.keyHeader]));
    if (!tunnel || !isDeepStrictEqual(tunnel.certificate, certifiedUserOf(request.socket))) {
      sayClosed(response);
      return;
    }
    const position = Number(request.headers[Tunnel.positionHeader]);
    if (verb === 'send') tunnel.channel.bring(request, response, position);
    else if (verb === 'receive') tunnel.channel.take(response, position);
    else {
      tunnel.channel.destroy();
      response.writeHead(204).end();
    }
  }
}
