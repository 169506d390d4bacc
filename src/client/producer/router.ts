import { KEY_HASHES, type KeyHash, type KeyHashName } from '../../kernel/key-hash.js';
import { BrokerError } from '../../protocol/errors.js';
import type { BrokerCommands } from '../commands/broker-commands.js';
import type { CallOptions } from '../connection/call.js';
import { hasCode } from '../errors.js';
import { headerBytes } from '../messages/headers.js';
import { openTopic, type TopicOptions } from '../topics.js';

const REFRESH_MS = 5000;

/** Over a lone connection, the layout is read only once. */
type Broker = BrokerCommands & { readonly isConnected?: boolean };

interface Layout {
  readonly partitionCount: number;
  readonly hash: KeyHash | undefined;
  /** The name that the topic's `key_header` gives. */
  readonly keyHeader?: Buffer | undefined;
  /** Undefined without the right to read the topic. */
  readonly isCompacted?: boolean;
}

const headerNamed = (name: unknown = 'none') => (name === 'none' ? undefined : Buffer.from(String(name)));

async function readLayout(link: Broker, options: TopicOptions, call?: CallOptions): Promise<Layout> {
  try {
    const topic = await openTopic(link, options, call);
    const keyHash = topic.options.get('key_hash') ?? topic.defaultedOptions.get('key_hash');
    return {
      partitionCount: topic.partitionCount,
      isCompacted: String(topic.options.get('cleanup')?.value).includes('compact'),
      keyHeader: headerNamed(topic.options.get('key_header')?.value),
      hash: KEY_HASHES[keyHash?.value as KeyHashName] ?? KEY_HASHES.xxh32,
    };
  } catch (error) {
    if (!hasCode(error, 'unauthorized')) throw error;
    // The right to send is enough for a route. An older broker's does not tell the hash.
    const { stream, topic } = options;
    const route = await link.getPartitionRoute({ stream, topic, partitionId: 0 }, call).catch(() => {
      throw error;
    });
    return {
      partitionCount: route.partitionCount,
      keyHeader: headerNamed(route.keyHeader),
      hash: KEY_HASHES[route.keyHash as KeyHashName],
    };
  }
}

/** Picks partitions as the broker would. An idempotent batch has to name its own. */
export class Router {
  readonly #link: Broker;
  readonly #topic: TopicOptions;
  #layout: Layout;
  #readAtMs = performance.now();
  #turn = Math.floor(Math.random() * 2 ** 20);

  private constructor(link: Broker, { stream, topic }: TopicOptions, layout: Layout) {
    this.#link = link;
    this.#topic = { stream, topic };
    this.#layout = layout;
  }

  static async open(link: Broker, options: TopicOptions, call?: CallOptions): Promise<Router> {
    return new Router(link, options, await readLayout(link, options, call));
  }

  get partitionCount(): number {
    const count = this.#layout.partitionCount;
    if (count > 0) return count;
    this.refresh();
    throw new BrokerError('noPartitions', `Topic ${JSON.stringify(this.#topic.topic)} has no partitions.`);
  }

  get isCompacted(): boolean {
    return this.#layout.isCompacted === true;
  }

  get mayBeCompacted(): boolean {
    return this.#layout.isCompacted !== false;
  }

  get hasKeyHeader(): boolean {
    return this.#layout.keyHeader !== undefined;
  }

  inTurn(): number {
    return this.#turn % this.partitionCount;
  }

  /** The turn passes by batch, which keeps batches large. */
  sealed(partitionId: number): void {
    if (partitionId === this.#turn % this.#layout.partitionCount) this.#turn += 1;
    if (performance.now() - this.#readAtMs > REFRESH_MS) this.refresh();
  }

  forKey(key: Uint8Array): number {
    const { hash } = this.#layout;
    if (hash === undefined)
      throw new BrokerError(
        'unauthorized',
        'With this broker, sending by key needs the right to read the topic.',
      );
    const count = this.partitionCount;
    // Unless all three are plainly 32 bits, V8 takes a floating-point remainder, which costs more than the hash.
    return count === 1 ? 0 : ((hash(key) >>> 0) % (count >>> 0)) | 0;
  }

  /** Undefined unless the topic takes its key from one of these headers. Compaction needs a key in one partition. */
  forHeaders(headers: Uint8Array | undefined): number | undefined {
    const { keyHeader } = this.#layout;
    const key = keyHeader && headers && headerBytes(headers, keyHeader);
    return key?.length ? this.forKey(key) : undefined;
  }

  refresh(): void {
    if (this.#readAtMs === Infinity || !this.#link.isConnected) return;
    this.#readAtMs = Infinity;
    const done = (layout: Layout) => {
      this.#layout = layout;
      this.#readAtMs = performance.now();
    };
    // Whatever stops this also stops the sends, which report it.
    readLayout(this.#link, this.#topic).then(done, () => done(this.#layout));
  }
}
