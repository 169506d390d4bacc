import { randomBytes } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { isDeepStrictEqual } from 'node:util';
import type { CertifiedUser } from '../../core/service.js';
import { Tunnel } from '../../transport/tunnel.js';
import { type ListenerOptions, remoteAddress } from '../listener.js';
import { certifiedUserOf } from '../tls-server.js';
import { sayClosed, TunnelChannel } from './tunnel-channel.js';

interface OpenTunnel {
  readonly channel: TunnelChannel;
  readonly certificate: CertifiedUser | undefined;
}

/** The connections of Galgo's client over HTTP. The acceptor counts and limits them with all others. */
export class Tunnels {
  readonly #accept: ListenerOptions['accept'];
  readonly #absenceMs: number;
  readonly #byKey = new Map<string, OpenTunnel>();

  constructor(accept: ListenerOptions['accept'], absenceMs: number) {
    this.#accept = accept;
    this.#absenceMs = absenceMs;
  }

  get isEmpty(): boolean {
    return this.#byKey.size === 0;
  }

  /** False if the request is not for a tunnel. */
  handle(request: IncomingMessage, response: ServerResponse): boolean {
    const { url = '', method, headers, socket } = request;
    if (!url.startsWith(`${Tunnel.path}/`) || method !== 'POST') return false;
    response.setHeader('cache-control', 'no-store');
    const verb = url.slice(Tunnel.path.length + 1);
    // A pipelined request has no socket yet, and would hear nothing if that closed.
    if (response.socket === null) socket.destroy();
    else if (headers.origin !== undefined) response.writeHead(403).end('A page must use WebSocket.\n');
    else if (verb === 'open') this.#open(request, response);
    else if (verb === 'send' || verb === 'receive' || verb === 'close') this.#use(verb, request, response);
    else return false;
    return true;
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

  #use(verb: 'send' | 'receive' | 'close', request: IncomingMessage, response: ServerResponse): void {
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
