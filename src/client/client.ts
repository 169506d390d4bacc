import { Link } from './connection/link.js';
import { type ConnectionOptions, type ReconnectOptions, settingsFrom } from './connection/options.js';
import { Consumer } from './consumer/consumer.js';
import { Feed } from './consumer/feed.js';
import { type ConsumerOptions, consumerSettings } from './consumer/options.js';
import { abortedBy } from './errors.js';
import type { Payload } from './messages/batch.js';
import { Producer, type ProducerOptions } from './producer/producer.js';
import { Router } from './producer/router.js';
import { openTopic, parseTopicPath, unlessItExists } from './topics.js';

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
  | 'signal'
>;

/** Every command, and any number of producers and consumers, on a connection that comes back by itself. */
export class Client extends Link implements AsyncDisposable {
  readonly #children = new Set<{ close(): Promise<void> }>();
  /** The groups in which a consumer is this connection's member. */
  readonly #seats = new Set<string>();

  async producer<T = Payload>(options: ProducerOptions<T>): Promise<Producer<T>> {
    const router = await Router.open(this, options);
    const producer: Producer<T> = new Producer(this, router, options, () => this.#children.delete(producer));
    this.#children.add(producer);
    return producer;
  }

  async consumer<T = Buffer>(options: ConsumerOptions<T>): Promise<Consumer<T>> {
    const settings = consumerSettings(options);
    const { signal } = options;
    const { partitionCount, createdAt } = await openTopic(this, options, { signal });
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
      await feed.start(partitionCount);
      if (signal?.aborted) throw abortedBy(signal);
    } catch (error) {
      await consumer.close();
      throw error;
    }
    return consumer;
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

  /** Flushes the producers and commits for the consumers first, and rejects if one of them failed to. */
  override async close(): Promise<void> {
    const outcomes = await Promise.allSettled([...this.#children].map((child) => child.close()));
    await super.close();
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
      const link = await new Link(this.settings).open(signal);
      return { link, vacate: () => link.close() };
    }
    this.#seats.add(seat);
    return { link: this, vacate: () => void this.#seats.delete(seat) };
  }
}

/** Connects and logs in. The first attempt is not repeated. */
export async function connect(target: string | ClientOptions = {}): Promise<Client> {
  const options = typeof target === 'string' ? { url: target } : target;
  const settings = settingsFrom(options);
  const reconnect =
    options.reconnect === false ? { retries: 0 } : { ...settings.reconnect, ...options.reconnect };
  return new Client({ ...settings, reconnect }).open(options.signal);
}
