import type { Connection } from '../connection/connection.js';
import type { Link } from '../connection/link.js';
import { Consumer } from '../consumer/consumer.js';
import { readableHeaders } from '../consumer/dead-letters.js';
import { Feed } from '../consumer/feed.js';
import type { Message } from '../consumer/message.js';
import { consumerSettings } from '../consumer/options.js';
import { ClientError } from '../errors.js';
import { type Decoder, mayKeepPayload } from '../messages/codecs.js';
import type { Receipt } from '../producer/lane.js';
import { openTopic, type TopicOptions } from '../topics.js';
import type { TableSettings } from './options.js';
import { rowIdAt } from './row-ids.js';
import { Rows } from './rows.js';

/** Marks a tombstone that is only for its own partition, which its key has left. */
export const MOVED_HEADER = 'galgo-moved';

const clearsOldCopy = (message: Message) =>
  readableHeaders(message).some(({ key }) => key.value === MOVED_HEADER);

export interface ReplayEvents<T> {
  changed(replay: Replay<T>, rowId: string, value: T | undefined, previous: T | undefined): void;
  unreadable(error: ClientError): void;
  /** Some messages were applied. */
  advanced(): void;
}

/** One reading of a topic, from its start and on into the present. When it cannot be trusted, another takes over. */
export class Replay<T> {
  readonly rows: Rows<T>;
  /** Resolves when reading has ended, and rejects if it failed. */
  readonly ended: Promise<void>;
  /** The rows may hold what the topic does not, so reading has stopped. */
  isOutdated = false;
  readonly #link: Link;
  readonly #events: ReplayEvents<T>;
  readonly #feed: Feed;
  readonly #consumer: Consumer;
  readonly #decoder: Decoder<T>;
  readonly #firstOffsets = new Map<number, number>();
  readonly #nextOffsets = new Map<number, number>();
  #position: ReadonlyMap<number, number> | undefined;
  /** History goes back only between connections. */
  #checkedOn: Connection | undefined;
  #decodedBytes = 0;
  #newestTimestamp = 0;
  #isLoaded = false;

  constructor(link: Link, { reading, codec, maxBytes }: TableSettings<T>, events: ReplayEvents<T>) {
    this.rows = new Rows(maxBytes, (id, value, previous) => events.changed(this, id, value, previous));
    this.#link = link;
    this.#events = events;
    const outdate = () => this.#outdate();
    // What is skipped lies before the partition's first offset, by which rows expire.
    const callbacks = { onRewound: outdate, onRevoked: outdate, onSkipped() {} };
    const settings = consumerSettings<Buffer>({ ...reading, ...callbacks, from: 'first' });
    this.#feed = new Feed(link, settings);
    this.#consumer = new Consumer(link, settings, this.#feed, () => {});
    // A value that is a view of its payload would keep the whole reply alive.
    const copies = mayKeepPayload(codec);
    this.#decoder = {
      decode: (payload) => {
        this.#decodedBytes = payload.length;
        return codec.decode(copies ? Buffer.from(payload) : payload);
      },
    };
    this.ended = this.#read(settings.target);
  }

  /** For each partition, the offset after the last message applied. It is a copy, which later messages leave alone. */
  get position(): ReadonlyMap<number, number> {
    this.#position ??= new Map(this.#nextOffsets);
    return this.#position;
  }

  /**
   * Whether a message that was sent at `sentAt` has been applied. Undefined if its offset cannot tell, as it may
   * belong to another history than the one that was read.
   */
  hasApplied({ partitionId, offset }: Receipt, sentAt: ReadonlyMap<number, number>): boolean | undefined {
    if (this.#checkedOn?.isClosed !== false || offset < (sentAt.get(partitionId) ?? 0)) return undefined;
    const nextOffset = this.#nextOffsets.get(partitionId);
    if (nextOffset === undefined) return this.#feed.assignment.progress.has(partitionId) ? false : undefined;
    return offset < nextOffset;
  }

  /** Resolves when the rows show all that was stored before the call, or this replay is outdated. */
  async catchUp(): Promise<void> {
    let connection: Connection | undefined;
    try {
      connection = await this.#link.connected(Infinity, this.#feed.signal);
      // The broker is asked before each round, so only a later one can tell what compaction took during the load.
      if (!this.#isLoaded) await this.#consumer.caughtUp();
      this.#isLoaded = true;
      const readUpTo = this.#newestTimestamp;
      await this.#consumer.caughtUp();
      this.rows.forgetDeletionsUpTo(readUpTo);
    } catch (error) {
      this.stop();
      await this.ended;
      if (!this.isOutdated) throw error;
    }
    const all = [...this.#feed.assignment.progress.values()];
    if (
      all.some(({ tombstones, wasRewound, isDeleted }) => tombstones.mayHaveMissed || wasRewound || isDeleted)
    )
      this.#outdate();
    if (this.isOutdated) return;
    this.#checkedOn = connection;
    const moved = all.filter(
      ({ partitionId, oldestOffset }) => oldestOffset > (this.#firstOffsets.get(partitionId) ?? 0),
    );
    if (moved.length === 0) return;
    for (const { partitionId, oldestOffset } of moved) this.#firstOffsets.set(partitionId, oldestOffset);
    this.rows.expire(this.#firstOffsets);
  }

  stop(): void {
    this.#consumer.stop();
  }

  #outdate(): void {
    if (!this.#feed.signal.aborted) this.isOutdated = true;
    this.stop();
  }

  async #read(target: TopicOptions): Promise<void> {
    try {
      const { partitions } = await openTopic(this.#link, target, { signal: this.#feed.signal });
      await this.#feed.start(partitions);
      for await (const _ of this.#consumer.visits(this.#visit)) {
        for (const { partitionId, handledOffset } of this.#feed.assignment.progress.values())
          this.#nextOffsets.set(partitionId, handledOffset + 1);
        this.#position = undefined;
        this.#events.advanced();
      }
    } finally {
      this.stop();
    }
  }

  readonly #visit = (message: Message): void => {
    const { partitionId, offset, timestamp } = message;
    if (this.#firstOffsets.size > 0 && offset < (this.#firstOffsets.get(partitionId) ?? 0)) return;
    if (timestamp > this.#newestTimestamp) this.#newestTimestamp = timestamp;
    const id = message.readKey(rowIdAt);
    if (id === undefined) {
      const text = `Offset ${offset} of partition ${partitionId} has no key.`;
      this.#events.unreadable(new ClientError('undecodableMessage', text));
      return;
    }
    // A value that cannot be read still ends the one before it, which compaction is going to drop.
    const value = message.deleted ? undefined : this.#decode(message);
    if (value !== undefined) this.rows.put(id, message, value, this.#decodedBytes);
    else if (message.deleted && clearsOldCopy(message)) this.rows.deleteIn(id, partitionId);
    else this.rows.delete(id, message, this.#feed.assignment.progress.size > 1);
  };

  #decode(message: Message): T | undefined {
    try {
      return message.decodeWith(this.#decoder);
    } catch (error) {
      this.#events.unreadable(error as ClientError);
      return undefined;
    }
  }
}
