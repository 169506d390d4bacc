import type { IncomingMessage, ServerResponse } from 'node:http';
import { formatAddress } from '../config/address.js';
import type { Call, CertifiedUser, CoordinatorClient } from '../core/service.js';
import { type Share, SMALL_SHARE_BYTES } from '../net/buffer-budget.js';
import { PART_BYTES } from '../net/reply-writer.js';
import { Pace } from '../net/watchdog.js';
import type { Command, Results } from '../protocol/commands.js';
import { BrokerError } from '../protocol/errors.js';
import type { Converter } from './converter.js';
import type { HttpHost } from './host.js';
import { Lifetime } from './lifetime.js';
import { retireReply } from './reply-buffers.js';
import type { Outline } from './route.js';
import type { Session, Sessions } from './sessions.js';

/** What all requests share. */
export interface Api extends HttpHost {
  readonly limits: HttpHost['config']['limits'];
  readonly sessions: Sessions;
  readonly converter: Converter;
  /** Aborts when the broker begins to stop. */
  readonly stopping: AbortSignal;
}

/** One request. To the command table it is a client that connects, runs its commands and leaves. */
export class Exchange {
  readonly api: Api;
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  /** Aborts once the reply is sent or the client has gone. */
  readonly signal = new Lifetime();
  readonly share: Share;
  readonly certificate: CertifiedUser | undefined;
  /** Undefined where a certificate alone logs it in. */
  session: Session | undefined;
  /** While it is the client's turn to send or to read. */
  awaitsClient = false;
  readonly #pace: Pace;
  #client: CoordinatorClient | undefined;
  #call: Call<unknown> | undefined;

  constructor(api: Api, request: IncomingMessage, response: ServerResponse) {
    this.api = api;
    this.request = request;
    this.response = response;
    this.certificate = api.certifiedUser(request.socket);
    this.share = api.buffers.share(this.signal);
    this.#pace = new Pace(api.limits);
  }

  get client(): CoordinatorClient {
    this.signal.throwIfAborted();
    const { socket } = this.request;
    this.#client ??= this.api.service.connect({
      transport: 'http',
      address: formatAddress({ host: socket.remoteAddress ?? 'unknown', port: socket.remotePort ?? 0 }),
      certificate: this.certificate,
      evict: () => socket.destroy(),
    });
    return this.#client;
  }

  async authenticate(token: string | undefined, { takesAccessToken }: Outline): Promise<void> {
    if (token === undefined) {
      if (!this.client.loggedIn) {
        throw new BrokerError('unauthenticated', 'Log in, and send "Authorization: Bearer <token>".');
      }
      // A browser presents its certificate for any page, and a form or an image needs no preflight.
      if (!isFromForeignPage(this.request, this.api.config.http.corsOrigins)) return;
      throw new BrokerError(
        'unauthorized',
        'A certificate does not log in a page outside http.cors_origins.',
      );
    }
    // A JWT has dots, and an access token has none.
    if (takesAccessToken && !token.includes('.')) await this.run({ kind: 'loginWithToken', token });
    else this.resume(token);
  }

  resume(token: string): Session {
    const session = this.api.sessions.find(token);
    if (session === undefined) throw tokenEnded();
    if (session.namespace !== undefined && session.namespace !== this.certificate?.namespace) {
      throw new BrokerError('unauthenticated', 'This token needs the certificate that it was issued to.');
    }
    this.session = session;
    this.client.resume(session.grant);
    this.checkSession();
    return session;
  }

  checkSession(): void {
    const { session } = this;
    if (session && !(this.api.sessions.isOpen(session) && this.client.loggedIn)) throw tokenEnded();
  }

  /** One command at a time. */
  run<Run extends Command>(command: Run): Promise<Results[Run['kind']]> {
    return new Promise((resolve, reject) => {
      this.checkSession();
      this.#call = { succeed: resolve as (result: unknown) => void, fail: reject, cancel: undefined };
      this.client.run(command, this.#call);
    });
  }

  /** Writes in parts, so that a slow reader is seen to move, and then frees the bytes. A client that stops is dropped. */
  async write(body: Uint8Array | string): Promise<void> {
    const { response, signal, share } = this;
    const bytes = typeof body === 'string' ? Buffer.from(body) : body;
    share.resize(bytes.length);
    response.setTimeout(this.api.limits.frameTimeoutMs);
    this.awaitsClient = true;
    for (let at = 0; at < bytes.length; at += PART_BYTES) {
      signal.throwIfAborted();
      await new Promise<void>((resolve) => {
        const done = () => {
          signal.removeEventListener('abort', done);
          resolve();
        };
        signal.addEventListener('abort', done);
        response.write(bytes.subarray(at, at + PART_BYTES), done);
      });
    }
    // A socket that is closing may still be reading the last part.
    signal.throwIfAborted();
    if (response.socket?.destroyed === false) retireReply(bytes);
    this.awaitsClient = false;
    response.setTimeout(0);
    share.resize(0);
  }

  /** Whether it holds memory that others could use, and its client has stalled. */
  sweep(elapsedMs: number): boolean {
    const { bytesRead, bytesWritten, writableLength } = this.request.socket;
    const isDue = this.awaitsClient && this.share.bytes > SMALL_SHARE_BYTES;
    this.#pace.note(isDue, bytesRead + bytesWritten - writableLength, this.share.bytes, elapsedMs);
    return this.#pace.hasStalled;
  }

  /** Has a read that waits answered now. */
  hurry(): void {
    this.#call?.cancel?.();
  }

  end(): void {
    this.signal.abort();
    this.#client?.close();
  }
}

/** An image or a link names no origin, but the browser says whether its page is the broker's own. */
function isFromForeignPage({ headers }: IncomingMessage, allowedOrigins: readonly string[]): boolean {
  const { origin, host, 'sec-fetch-site': site } = headers;
  if (allowedOrigins.some((allowed) => allowed === '*' || allowed === origin)) return false;
  if (site !== undefined) return site !== 'same-origin' && site !== 'none';
  return origin !== undefined && origin !== `https://${host}`;
}

function tokenEnded(): BrokerError {
  const message = 'The token has expired or been revoked, or the broker has restarted. Log in again.';
  return new BrokerError('unauthenticated', message);
}
