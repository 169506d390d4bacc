import { Sends } from './cluster/sends.js';
import type { SendTarget } from './commands/message-calls.js';
import { type CallOptions, checkCallOptions } from './connection/call.js';
import { Link } from './connection/link.js';
import {
  CONNECTION_OPTIONS,
  type ConnectionOptions,
  type ReconnectOptions,
  settingsFrom,
} from './connection/options.js';
import { Consumer } from './consumer/consumer.js';
import { Feed } from './consumer/feed.js';
import { type ConsumerOptions, consumerSettings } from './consumer/options.js';
import { abortedBy, ClientError, invalidArgument, MAX_TIMER_MS, numberOption } from './errors.js';
import { Batch, type Outgoing, type Payload } from './messages/batch.js';
import { needsNewerBroker } from './messages/keys.js';
import { Producer, type ProducerOptions } from './producer/producer.js';
import { Router } from './producer/router.js';
import { Replier, type ReplierOptions, type RequestHandler } from './rpc/replier.js';
import { Requestor, type RequestorOptions } from './rpc/requestor.js';
import { type TableOptions, tableSettings } from './table/options.js';
import { Table } from './table/table.js';
import { openTopic, parseTopicPath, unlessItExists } from './topics.js';
import { optionCheck } from './warnings.js';

export interface ClientOptions extends ConnectionOptions {
  /** `false` closes the client when its connection is lost. */
  readonly reconnect?: ReconnectOptions | false | undefined;
}

export type PublisherOptions<T = Payload> = Omit<ProducerOptions<T>, 'stream' | 'topic'>;
export type SubscriberOptions<T = Buffer> = Pick<
  ConsumerOptions<T>,
  | 'from'
  | 'create'
  | 'codec'
  | 'encryptionKey'
  | 'maxExpandedBytes'
  | 'batchCount'
  | 'prefetchBytes'
  | 'onRewound'
  | 'onSkipped'
  | 'signal'
>;

const checkOptions = optionCheck<ClientOptions>('A client', { ...CONNECTION_OPTIONS, reconnect: true });
const checkReconnectOptions = optionCheck<ReconnectOptions>('reconnect', {
  retries: true,
  delayMs: true,
  maxDelayMs: true,
});

/** Every command, and any number of producers, consumers and repliers, on a connection that comes back by itself. */
export class Client extends Link implements AsyncDisposable {
  readonly #children = new Set<{ close(): Promise<void> }>();
  readonly #repliers = new Set<Replier>();
  /** The groups in which a consumer is this connection's member. */
  readonly #seats = new Set<string>();
  /** Those of the members that could not share this connection. */
  readonly #memberLinks = new Set<Link>();
  #sends: Sends | undefined;

  /** @internal */
  protected override sendChecked(
    target: SendTarget,
    messages: Batch | readonly Outgoing[],
    call?: CallOptions,
  ) {
    if (this.nodes === undefined || (messages instanceof Batch && messages.isIdempotent))
      return super.sendChecked(target, messages, call);
    this.#sends ??= new Sends(this);
    return this.#sends.send(target, messages, call);
  }

  async producer<T = Payload>(options: ProducerOptions<T>): Promise<Producer<T>> {
    const router = await Router.open(this, options);
    const producer: Producer<T> = new Producer(this, router, options, () => this.#children.delete(producer));
    this.#children.add(producer);
    return producer;
  }

  async consumer<T = Buffer>(options: ConsumerOptions<T>): Promise<Consumer<T>> {
    const settings = consumerSettings(options);
    const { signal } = options;
    const { partitions, createdAt } = await openTopic(this, options, { signal });
    const { link, vacate } = await this.#seatFor(options, createdAt);
    const feed = new Feed(link, settings);
    const stop = () => consumer.stop();
    const consumer: Consumer<T> = new Consumer(link, settings, feed, () => {
      signal?.removeEventListener('abort', stop);
      this.#children.delete(consumer);
      return vacate();
    });
    this.#children.add(consumer);
    signal?.addEventListener('abort', stop);
    try {
      await feed.start(partitions);
      if (signal?.aborted) throw abortedBy(signal);
    } catch (error) {
      await consumer.close();
      throw error;
    }
    return consumer;
  }

  /** The latest value of each key. It resolves once it has caught up, and then follows the topic until it is closed. */
  table(options: TableOptions & { readonly codec?: undefined }): Promise<Table<Buffer, Payload>>;
  table<T, Sent = T>(options: TableOptions<T, Sent>): Promise<Table<T, Sent>>;
  async table<T, Sent>(options: TableOptions<T, Sent>): Promise<Table<T, Sent>> {
    const settings = tableSettings(options);
    const connection = await this.connected(this.settings.timeoutMs, options.signal);
    if (!connection.storesKeys) throw needsNewerBroker('tables');
    const producer = await this.producer(settings.writing);
    const table = new Table(this, settings, producer);
    const release = () => {
      this.#children.delete(table);
      // Each of its writes reports its own failure.
      return producer.close().catch(() => {});
    };
    this.#children.add(table);
    table.closed.then(release, release);
    await table.caughtUp();
    return table;
  }

  /** A producer for `/namespace/topic`, where a namespace is a stream. It creates what is missing. */
  async publisher<T = Payload>(path: string, options: PublisherOptions<T> = {}): Promise<Producer<T>> {
    return this.producer({ ...options, ...parseTopicPath(path), create: options.create ?? true });
  }

  /** Gets every message of `/namespace/topic`, by default from now on. It stores no offsets. */
  async subscriber<T = Buffer>(path: string, options: SubscriberOptions<T> = {}): Promise<Consumer<T>> {
    const { from = 'new', create = true } = options;
    return this.consumer({ ...options, ...parseTopicPath(path), from, create });
  }

  /** Calls whichever repliers `/namespace/topic` has at the time of each request. */
  async requestor<Request = Payload, Reply = Buffer>(
    path: string,
    options: RequestorOptions<Request, Reply> = {},
  ): Promise<Requestor<Request, Reply>> {
    return new Requestor(this, parseTopicPath(path), options);
  }

  /** Answers requests to `/namespace/topic` from the moment it resolves. It creates what is missing. */
  replier(path: string, handler: RequestHandler<Buffer, Payload>): Promise<Replier>;
  replier<Request = Buffer, Reply = Payload>(
    path: string,
    options: ReplierOptions<Request, Reply>,
    handler: RequestHandler<NoInfer<Request>, NoInfer<Reply>>,
  ): Promise<Replier>;
  async replier<Request, Reply>(
    path: string,
    second: ReplierOptions<Request, Reply> | RequestHandler<Request, Reply>,
    third?: RequestHandler<Request, Reply>,
  ): Promise<Replier> {
    const [options, handler] = typeof second === 'function' ? [{}, second] : [second, third];
    if (typeof handler !== 'function') throw invalidArgument("A replier's last argument is its handler.");
    const replier = await Replier.open(this, parseTopicPath(path), options, handler);
    const forget = () => this.#repliers.delete(replier);
    this.#repliers.add(replier);
    replier.closed.then(forget, forget);
    return replier;
  }

  /**
   * Lets repliers answer, flushes producers and commits for consumers first. It rejects if one failed to.
   * `timeoutMs` or `signal` cuts that short: the client closes at once, and what is unsent fails.
   */
  override async close(options?: CallOptions): Promise<void> {
    checkCallOptions(options);
    const signal = options?.signal;
    const timeoutMs = numberOption('timeoutMs', options?.timeoutMs, Infinity, 0);
    let giveUp = (_reason: ClientError) => {};
    const givenUp = new Promise<never>((_, reject) => {
      giveUp = reject;
    });
    const abort = () => giveUp(abortedBy(signal as AbortSignal, true));
    const message = `The client was closed after ${timeoutMs} ms, with sends, commits or replies unfinished.`;
    const timeOut = () => giveUp(new ClientError('timeout', message, { outcomeUnknown: true }));
    const timer = timeoutMs <= MAX_TIMER_MS ? setTimeout(timeOut, timeoutMs) : undefined;
    if (signal?.aborted) abort();
    signal?.addEventListener('abort', abort);
    try {
      await Promise.race([this.#closeChildren(), givenUp]);
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
      for (const replier of this.#repliers) replier.giveUp();
      await Promise.all([super.close(), ...[...this.#memberLinks].map((link) => link.close())]);
    }
  }

  async #closeChildren(): Promise<void> {
    // These go first, as a handler may still need a producer.
    await Promise.all([...this.#repliers].map((replier) => replier.close()));
    const outcomes = await Promise.allSettled([...this.#children].map((child) => child.close()));
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** To the broker a member is a connection, so a second member of one group gets its own. */
  async #seatFor({ stream, topic, group, signal }: ConsumerOptions<unknown>, topicCreatedAt: number) {
    if (group === undefined) return { link: this, vacate() {} };
    let found = await this.getGroup(stream, topic, group, { signal });
    if (found === undefined && typeof group === 'string') {
      await this.createGroup(stream, topic, group, { signal }).catch(unlessItExists);
      found = await this.getGroup(stream, topic, group, { signal });
    }
    // Not by name or id, as either may be given. A false match costs only a connection.
    const seat = `${topicCreatedAt}/${found?.id}`;
    if (this.#seats.has(seat)) {
      const link = await new Link(this.settings).open(signal, this.nodes?.addresses());
      this.#memberLinks.add(link);
      void link.closed.then(() => this.#memberLinks.delete(link));
      return { link, vacate: () => link.close() };
    }
    this.#seats.add(seat);
    return { link: this, vacate: () => void this.#seats.delete(seat) };
  }
}

/** Connects and logs in. The first attempt is not repeated. */
export async function connect(target: string | ClientOptions = {}): Promise<Client> {
  const options = typeof target === 'string' ? { url: target } : target;
  checkOptions(options);
  checkReconnectOptions(options.reconnect);
  const settings = settingsFrom(options);
  const reconnect =
    options.reconnect === false ? { retries: 0 } : { ...settings.reconnect, ...options.reconnect };
  return new Client({ ...settings, reconnect }).open(options.signal);
}
