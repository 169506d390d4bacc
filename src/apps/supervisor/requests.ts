/** Request and reply: with the broker's clients through a topic, or with other guests through a wire. */
import { AppError, afterWord, checkBody } from '../abi.js';
import { Inbox, Resource } from './handles.js';
import type { Calls } from './run.js';
import { grantedTopic } from './topics.js';

const MAX_WAITING = 64;
const DEFAULT_TIMEOUT_MS = 10_000;

/** Closing one that has no answer fails it. */
class Exchange extends Resource {
  static readonly label = 'a request that was accepted';
  static readonly maxHeld = 32;
  readonly payload: Uint8Array;
  readonly settle: (outcome: Uint8Array | Error) => void;

  constructor(payload: Uint8Array, settle: Exchange['settle']) {
    super();
    this.payload = payload;
    this.settle = settle;
  }

  override close(): void {
    this.settle(new AppError('closed', 'The application did not answer.'));
  }
}

export class RequestServer extends Inbox<Exchange> {
  static readonly label = 'a server of requests';
  static readonly maxHeld = 8;
  onClose: () => unknown = () => {};

  ask(payload: Uint8Array, signal?: AbortSignal): Promise<Uint8Array> {
    return new Promise((resolve, reject) => {
      if (this.hasEnded) throw new AppError('closed', 'The application has stopped serving.');
      if (this.items.length >= MAX_WAITING) throw new AppError('limit', 'Too many requests are waiting.');
      const exchange = new Exchange(checkBody(payload), (outcome) =>
        outcome instanceof Error ? reject(outcome) : resolve(outcome),
      );
      signal?.addEventListener('abort', () => this.withdraw(exchange));
      this.push(exchange);
    });
  }

  override close(): void {
    this.end(new AppError('closed', 'The server was closed.'));
    for (const exchange of this.items.splice(0)) exchange.close();
    this.onClose();
  }
}

type Ask = (payload: Uint8Array, signal: AbortSignal) => Promise<Uint8Array>;

export class RequestClient extends Resource {
  static readonly label = 'a client for requests';
  readonly ask: Ask;
  override readonly close: () => void;

  constructor(ask: Ask, close = () => {}) {
    super();
    this.ask = ask;
    this.close = close;
  }
}

class PendingReply extends Inbox<Uint8Array> {
  static readonly label = 'a request that was sent';
  static readonly maxHeld = 32;
  readonly #abandoned = new AbortController();
  readonly #timer: NodeJS.Timeout;

  constructor(client: RequestClient, payload: Uint8Array, timeoutMs: number) {
    super();
    const fail = (error: Error) => {
      this.end(error);
      this.close();
    };
    this.#timer = setTimeout(
      () => fail(new AppError('failed', `No reply came within ${timeoutMs} ms.`)),
      timeoutMs,
    );
    client
      .ask(payload, this.#abandoned.signal)
      .then((reply) => {
        if (!this.hasEnded) this.push(reply);
        throw new AppError('closed', 'The reply has been taken.');
      })
      .catch(fail);
  }

  override close(): void {
    clearTimeout(this.#timer);
    this.#abandoned.abort();
  }
}

export const requestCalls: Calls<
  'request_server' | 'request_accept' | 'request_reply' | 'request_client' | 'request_send' | 'request_result'
> = {
  async request_server(run, path) {
    const { stream, topic, create } = grantedTopic(run, 'request-serve', path);
    const server = new RequestServer();
    const replier = await (await run.client()).replier(`/${stream}/${topic}`, { create }, (payload: Buffer) =>
      server.ask(payload),
    );
    replier.closed.catch((error) => server.end(error));
    // Not awaited: it waits for answers that the guest may give after closing the server.
    server.onClose = () => void replier.close();
    return run.handles.add(server);
  },
  request_accept(run, handle) {
    const server = run.handles.get(handle, RequestServer);
    run.handles.checkRoom(Exchange);
    const exchange = server.take();
    return afterWord(run.handles.add(exchange), exchange.payload);
  },
  request_reply(run, handle, isFailure, body) {
    const { settle } = run.handles.get(handle, Exchange);
    checkBody(body);
    settle(isFailure ? new AppError('failed', Buffer.from(body).toString()) : body);
    return run.handles.close(handle);
  },

  async request_client(run, path) {
    const { stream, topic } = grantedTopic(run, 'request-make', path);
    const requestor = await (await run.client()).requestor(`/${stream}/${topic}`);
    const ask: Ask = (payload, signal) => requestor.request(payload, { signal, timeoutMs: Infinity });
    return run.handles.add(new RequestClient(ask));
  },
  request_send(run, handle, body, timeoutMs) {
    const client = run.handles.get(handle, RequestClient);
    run.handles.checkRoom(PendingReply);
    return run.handles.add(
      new PendingReply(client, checkBody(body), timeoutMs > 0 ? timeoutMs : DEFAULT_TIMEOUT_MS),
    );
  },
  request_result: (run, handle) => run.handles.get(handle, PendingReply).take(),
};
