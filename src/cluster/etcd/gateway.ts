/** HTTP to etcd's JSON gateway: its members in turn, each with a deadline, and a login that is renewed. */
import { readFileSync } from 'node:fs';
import http, { type IncomingMessage } from 'node:http';
import https from 'node:https';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { messageOf } from '../../base/errors.js';
import { identityAsPem, readCertificates, readIdentity } from '../../base/pem.js';
import type { ClusterConfig } from '../../config/cluster.js';
import { ConfigError } from '../../config/config-error.js';

/** gRPC's status codes, which the gateway passes on. */
const Code = { permissionDenied: 7, unauthenticated: 16 } as const;
/** Cancelled, unknown, deadline exceeded, internal and unavailable: another member may do better. */
const TRANSIENT_CODES = [1, 2, 4, 13, 14];
const STALE_TOKEN = /invalid auth token|revision (of auth store )?is old/;
const UNSENT = /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|EHOSTUNREACH|ENETUNREACH)$/;
/** A write of a megabyte gets a second more. */
const BYTES_PER_MS = 1000;

export class EtcdError extends Error {
  override readonly name = 'EtcdError';
  /** `refused`: etcd said no. `denied`: so did its rights or certificates. `silent`: it may have acted. */
  readonly kind: 'refused' | 'denied' | 'unreached' | 'silent';

  constructor(kind: EtcdError['kind'], message: string) {
    super(message);
    this.kind = kind;
  }
}

function tlsOptions({ caFile, certFile, keyFile }: ClusterConfig['etcd']): https.AgentOptions {
  try {
    return {
      ...(caFile && { ca: readCertificates(readFileSync(caFile), caFile).join('') }),
      ...(certFile &&
        keyFile &&
        identityAsPem(readIdentity(readFileSync(certFile), certFile, readFileSync(keyFile), keyFile))),
    };
  } catch (error) {
    throw new ConfigError(`Cannot use the TLS files for etcd: ${messageOf(error)}`);
  }
}

export class Gateway {
  /** This machine's address on the way to etcd. */
  localAddress: string | undefined;
  readonly #settings: ClusterConfig['etcd'];
  readonly #deadlineMs: number;
  readonly #agents: Record<'http:' | 'https:', http.Agent>;
  readonly #closed = new AbortController();
  #index = 0;
  #token: Promise<string | undefined> | undefined;

  constructor(settings: ClusterConfig['etcd'], deadlineMs: number) {
    this.#settings = settings;
    this.#deadlineMs = deadlineMs;
    const options = { keepAlive: true, noDelay: true };
    this.#agents = {
      'http:': new http.Agent(options),
      'https:': new https.Agent({ ...options, ...tlsOptions(settings) }),
    };
  }

  /** Tries each member once, from the one that last answered. The request must bear being repeated. */
  async call<Reply>(path: string, request: object, replyBytes = 0): Promise<Reply> {
    const { urls } = this.#settings;
    const body = JSON.stringify(request);
    const deadlineMs = this.#deadlineMs + Math.ceil((body.length + replyBytes) / BYTES_PER_MS);
    const failures: EtcdError[] = [];
    const first = this.#index;
    for (let step = 0; step < urls.length; step++) {
      const index = (first + step) % urls.length;
      try {
        return await this.#callMember<Reply>(urls[index] as string, path, body, deadlineMs);
      } catch (error) {
        const failure = error as EtcdError;
        if (failure.kind === 'refused' && failures.every(({ kind }) => kind !== 'silent')) throw failure;
        failures.push(failure);
        if (this.#index === index) this.#index = (index + 1) % urls.length;
      }
    }
    const has = (kind: EtcdError['kind']) => failures.some((failure) => failure.kind === kind);
    const kind = has('silent') ? 'silent' : has('unreached') ? 'unreached' : 'denied';
    throw new EtcdError(kind, failures.map(({ message }) => message).join('; '));
  }

  /** Each message of a streamed reply, from the member that last answered, until it or `signal` ends. */
  async *stream<Message>(path: string, request: object, signal: AbortSignal): AsyncGenerator<Message> {
    const url = this.#settings.urls[this.#index] as string;
    const response = await this.#post(url, path, JSON.stringify(request), await this.#login(url), signal);
    const lines = createInterface({ input: response });
    response.on('close', () => lines.close());
    try {
      for await (const line of lines) yield parseReply<Message>(url, response, line);
    } finally {
      response.destroy();
    }
  }

  close(): void {
    this.#closed.abort();
    for (const agent of Object.values(this.#agents)) agent.destroy();
  }

  async #callMember<Reply>(url: string, path: string, body: string, deadlineMs: number): Promise<Reply> {
    const token = this.#login(url);
    try {
      return await this.#exchange(url, path, body, await token, deadlineMs);
    } catch (error) {
      // etcd takes a request with no token for one from nobody, if its logins were switched on meanwhile.
      const isStale = STALE_TOKEN.test(messageOf(error)) || /user name is empty/.test(messageOf(error));
      if (!isStale || this.#settings.login === undefined) throw error;
      if (this.#token === token) this.#token = undefined;
      return this.#exchange(url, path, body, await this.#login(url), deadlineMs);
    }
  }

  #login(url: string): Promise<string | undefined> | undefined {
    const { login } = this.#settings;
    if (login === undefined) return undefined;
    const body = () => JSON.stringify({ name: login.username, password: login.password() });
    // The extra time is for etcd's password hash.
    this.#token ??= this.#exchange<{ token: string }>(
      url,
      'auth/authenticate',
      body(),
      undefined,
      2 * this.#deadlineMs,
    ).then(
      ({ token }) => token,
      (error: EtcdError) => {
        if (/authentication is not enabled/.test(error.message)) return undefined;
        this.#token = undefined;
        throw error.kind === 'silent' ? new EtcdError('unreached', error.message) : error;
      },
    );
    return this.#token;
  }

  async #exchange<Reply>(
    url: string,
    path: string,
    body: string,
    token: string | undefined,
    deadlineMs: number,
  ): Promise<Reply> {
    const deadline = new AbortController();
    // After a pause of this process the reply may be waiting, and sockets are read before `setImmediate` runs.
    const timer = setTimeout(() => setImmediate(() => deadline.abort()), deadlineMs);
    try {
      const response = await this.#post(url, path, body, token, deadline.signal);
      return parseReply<Reply>(url, response, await text(response));
    } catch (error) {
      if (error instanceof EtcdError) throw error;
      if (deadline.signal.aborted) throw new EtcdError('silent', `${url}: no answer in ${deadlineMs} ms`);
      const { code = '' } = error as NodeJS.ErrnoException;
      const kind = UNSENT.test(code)
        ? 'unreached'
        : /CERT|TLS|SSL|SIGNATURE|EPROTO/.test(code)
          ? 'denied'
          : 'silent';
      throw new EtcdError(kind, `${url}: ${messageOf(error).trim() || code}`);
    } finally {
      clearTimeout(timer);
    }
  }

  #post(url: string, path: string, body: string, token: string | undefined, signal: AbortSignal) {
    return new Promise<IncomingMessage>((resolve, reject) => {
      if (this.#closed.signal.aborted) throw new EtcdError('unreached', 'The node is stopping');
      const isSecure = url.startsWith('https:');
      const headers = {
        'content-type': 'application/json',
        // A member that has lost its leader then fails at once, and ends its watches.
        'grpc-metadata-hasleader': 'true',
        ...(token && { authorization: token }),
      };
      const agent = this.#agents[isSecure ? 'https:' : 'http:'];
      (isSecure ? https : http)
        .request(`${url}/v3/${path}`, { method: 'POST', agent, headers, signal }, (response) => {
          this.localAddress = response.socket.localAddress ?? this.localAddress;
          resolve(response);
        })
        .on('error', reject)
        .end(body);
    });
  }
}

interface Envelope {
  readonly result?: unknown;
  readonly code?: number;
  readonly message?: string;
  /** Text beside `code`, or in a streamed reply an object. */
  readonly error?:
    | string
    | { readonly grpc_code?: number; readonly code?: number; readonly message?: string };
}

function parseReply<Reply>(url: string, { statusCode = 0 }: IncomingMessage, body: string): Reply {
  let reply: Envelope;
  try {
    reply = JSON.parse(body) ?? {};
  } catch {
    // A proxy in front of etcd answers 5xx, perhaps after it passed the request on.
    const excerpt = JSON.stringify(body.trim().slice(0, 200));
    throw new EtcdError(statusCode >= 500 ? 'silent' : 'denied', `${url}: HTTP ${statusCode}, ${excerpt}`);
  }
  if (statusCode === 200 && reply.error === undefined) return (reply.result ?? reply) as Reply;
  const failure = typeof reply.error === 'object' ? reply.error : undefined;
  const code = failure?.grpc_code ?? failure?.code ?? reply.code ?? 2;
  const message = `${url}: ${failure?.message ?? reply.message ?? `HTTP ${statusCode}`}`;
  const isDenied =
    code === Code.permissionDenied ||
    code === Code.unauthenticated ||
    /authentication failed|user name is empty/.test(message);
  if (isDenied) throw new EtcdError('denied', message);
  if (/no leader$/.test(message)) throw new EtcdError('unreached', message);
  throw new EtcdError(TRANSIENT_CODES.includes(code) ? 'silent' : 'refused', message);
}
