import { Readable } from 'node:stream';
import type { Link } from '../connection/link.js';
import { invalidArgument } from '../errors.js';
import type { MessageCursor } from '../messages/cursor.js';
import type { Chunk } from './backlog.js';
import { CallbackFailure } from './callbacks.js';
import type { Feed } from './feed.js';
import { type Handler, type HandlerOptions, Recovery } from './handler.js';
import { type Decoding, Message } from './message.js';
import type { ConsumerSettings } from './options.js';
import type { Progress } from './progress.js';

const DONE = { done: true, value: undefined } as const;

/** Reads one topic, for one reader. A message counts as handled when the reader asks for the next. */
export class Consumer<T = Buffer> implements AsyncIterable<Message<T>>, AsyncDisposable {
  readonly #link: Link;
  readonly #settings: ConsumerSettings<T>;
  readonly #feed: Feed;
  readonly #onClosed: () => unknown;
  #chunk: Chunk | undefined;
  #cursor: MessageCursor | undefined;
  #decoding: Decoding<T>;
  #chunkStartedAtMs = 0;
  /** Of what the reader has in hand. */
  #inHand: Progress | undefined;
  #hasReader = false;
  #isStopped = false;
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(link: Link, settings: ConsumerSettings<T>, feed: Feed, onClosed: () => unknown) {
    this.#link = link;
    this.#settings = settings;
    this.#decoding = settings;
    this.#feed = feed;
    this.#onClosed = onClosed;
  }

  /** Those that it reads at present. */
  get partitionIds(): number[] {
    return this.#feed.assignment
      .inState('reading')
      .map(({ partitionId }) => partitionId)
      .sort((a, b) => a - b);
  }

  /**
   * Whether the message in hand, or else the last one handled, is the newest that the consumer has heard of. A loop
   * over an empty topic never gets to ask: see `caughtUp`.
   */
  get isCaughtUp(): boolean {
    const { backlog, assignment } = this.#feed;
    const isLastInHand = this.#chunk !== undefined && this.#cursor?.isAtLast === true;
    const undelivered = backlog.messageCount - (isLastInHand ? (this.#chunk as Chunk).polled.count : 0);
    return undelivered === 0 && assignment.hasFetchedAll;
  }

  /** Resolves when the reader has handled all that its partitions held at this call. Something must be reading. */
  caughtUp(): Promise<void> {
    return this.#feed.caughtUp();
  }

  /** Leaving the loop closes the consumer. `break` looks like `throw`, so the message in hand is not committed. */
  [Symbol.asyncIterator](): AsyncIterableIterator<Message<T>> {
    return this.#byMessage(
      () => this.#nextMessage(),
      (message) => message,
    );
  }

  /** Each batch is of one partition, and not empty. */
  batches(): AsyncIterableIterator<Message<T>[]> {
    return this.#iterate(
      () => this.#nextBatch(),
      (batch) => batch,
    );
  }

  /** Tombstones have no value, and are left out. */
  values(): AsyncIterableIterator<T> {
    return this.#byMessage(
      () => this.#nextWithValue(),
      (message) => message.value,
    );
  }

  /** @internal Calls `visit` for all that has been fetched, with no promise between messages, and then yields. */
  visits(visit: (message: Message<T>) => void): AsyncIterableIterator<true> {
    const visitFetched = () => {
      let message = this.#nextMessage();
      if (message === undefined) return undefined;
      for (; message !== undefined; message = this.#nextMessage()) visit(message);
      return true as const;
    };
    return this.#iterate(visitFetched, (visited) => visited);
  }

  /** Of values. A message counts as handled once the stream has taken it. */
  toReadable(): Readable {
    return Readable.from(this.values(), { highWaterMark: 1 });
  }

  toWebStream(): ReadableStream<T> {
    const values = this.values();
    const source: UnderlyingDefaultSource<T> = {
      async pull(controller) {
        const { done, value } = await values.next();
        if (done) controller.close();
        else controller.enqueue(value);
      },
      cancel: () => this.close(),
    };
    return new ReadableStream(source, { highWaterMark: 0 });
  }

  /** Handles one message at a time until `stop`. Without a dead-letter topic, a last failure ends it. */
  async run(handler: Handler<T>, options: HandlerOptions = {}): Promise<void> {
    const recovery = new Recovery(this.#link, this.#settings, options);
    await recovery.prepare();
    const isLost = () => this.#chunk?.endOffset === 0 && this.#inHand?.state !== 'reading';
    for await (const message of this) {
      try {
        await handler(message, 1);
      } catch (error) {
        const outcome = await recovery.recover(message, handler, error, this.#feed.signal, isLost);
        if (outcome === 'stopped') break;
        if (outcome === 'lost') this.#putBack(message);
      }
    }
    if (this.#feed.failure !== undefined) throw this.#feed.failure;
  }

  /** Stores the offset of `upTo`, or of everything delivered so far. */
  async commit(upTo?: { readonly partitionId: number; readonly offset: number }): Promise<void> {
    const { assignment, committer } = this.#feed;
    if (!this.#settings.storesOffsets) throw invalidArgument('Committing needs a group or a name.');
    if (upTo !== undefined) {
      const progress = assignment.progress.get(upTo.partitionId);
      if (!progress?.wasRead)
        throw invalidArgument(`This consumer has not read partition ${upTo.partitionId}.`);
      let { offset } = upTo;
      if (!Number.isSafeInteger(offset) || offset < 0)
        throw invalidArgument(`An offset cannot be ${String(offset)}.`);
      // A group's partition moves, and its lag ends, only once the gap is committed too.
      if (offset === progress.trailingGap?.messageOffset) offset = progress.trailingGap.lastOffset;
      const history = Message.historyOf(upTo);
      // A bare offset may be of a history that has ended, so it is not trusted beyond what this one has delivered.
      const isDoubtful = history === undefined && progress.wasRewound;
      return committer.store(
        progress,
        isDoubtful ? Math.min(offset, progress.deliveredOffset) : offset,
        history,
      );
    }
    const behind = [...assignment.progress.values()].filter(
      ({ state, deliveredOffset, committedOffset }) => state !== 'idle' && deliveredOffset > committedOffset,
    );
    await Promise.all(behind.map((progress) => committer.store(progress, progress.deliveredOffset)));
  }

  /** Ends the loop after the message in hand, which counts as handled. */
  stop(): void {
    this.#isStopped = true;
    this.#feed.stop();
  }

  /** Commits what is handled, and leaves the group. It does not wait for the message in hand. */
  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    this.stop();
    try {
      await this.#feed.assignment.leave();
    } catch (error) {
      throw error instanceof CallbackFailure ? error.cause : error;
    } finally {
      this.#feed.committer.stop();
      await this.#onClosed();
    }
  }

  /** The message in hand will not count as handled, and is delivered again if its partition comes back. */
  #putBack({ offset }: Message<T>): void {
    const progress = this.#inHand as Progress;
    progress.deliveredOffset = Math.min(progress.deliveredOffset, offset - 1);
    this.#inHand = undefined;
  }

  #byMessage<Item>(
    take: () => Message<T> | undefined,
    toItem: (message: Message<T>) => Item,
  ): AsyncIterableIterator<Item> {
    const iterator = this.#iterate(take, toItem);
    this.#feed.startPacing();
    return iterator;
  }

  /** By hand, since a generator costs several promises a message and cannot be ended while it waits. */
  #iterate<Taken, Item>(
    take: () => Taken | undefined,
    toItem: (taken: Taken) => Item,
  ): AsyncIterableIterator<Item> {
    if (this.#hasReader) throw invalidArgument('A consumer has one reader, and this one has had its own.');
    this.#hasReader = true;
    const waitForNext = async (): Promise<IteratorResult<Item>> => {
      const feed = this.#feed;
      try {
        for (let taken = take(); taken !== undefined || !feed.signal.aborted; taken = take()) {
          if (taken !== undefined) return { done: false, value: toItem(taken) };
          const supplied = feed.supply.wait();
          feed.demand.wake();
          await supplied;
        }
        if (feed.failure !== undefined) throw feed.failure;
      } catch (error) {
        await this.close().catch(() => {});
        throw error;
      }
      await this.close();
      return DONE;
    };
    return {
      next: waitForNext,
      return: () => this.close().then(() => DONE),
      [Symbol.asyncIterator]() {
        return this;
      },
    };
  }

  /** Counts what was in hand as handled, and moves the cursor to the next message if there is one. */
  #advance(): MessageCursor | undefined {
    const { backlog, committer } = this.#feed;
    if (this.#inHand !== undefined && this.#closing === undefined) {
      this.#inHand.handledOffset = this.#inHand.deliveredOffset;
      committer.handled(this.#inHand);
      this.#inHand = undefined;
    }
    if (this.#isStopped) return undefined;
    for (;;) {
      if (this.#chunk !== undefined) {
        const { endOffset, polled, progress } = this.#chunk;
        if (this.#cursor?.next() && this.#cursor.offset < endOffset) {
          this.#inHand = progress;
          this.#delivered(this.#chunk, this.#cursor);
          return this.#cursor;
        }
        if (polled.count === 0 && endOffset > progress.deliveredOffset + 1)
          this.#passGap(progress, endOffset);
        if (polled.count > 0 && endOffset === polled.resumeOffset)
          this.#feed.paced(polled.count, performance.now() - this.#chunkStartedAtMs);
        this.#feed.shift();
      }
      this.#chunk = backlog.first;
      if (this.#chunk === undefined) return undefined;
      const { codec, cipher, maxExpandedBytes } = this.#settings;
      const { history, epochs } = this.#chunk.progress;
      this.#decoding = { codec, cipher, maxExpandedBytes, history, epochs };
      this.#cursor = this.#chunk.polled.cursor();
      this.#chunkStartedAtMs = performance.now();
    }
  }

  /** A gap behind a chunk's last message goes with that message. */
  #delivered({ progress, endOffset }: Chunk, cursor: MessageCursor): void {
    progress.deliveredOffset = cursor.offset;
    if (!cursor.isAtLast || endOffset <= cursor.offset + 1) return;
    progress.deliveredOffset = endOffset - 1;
    progress.trailingGap = { messageOffset: cursor.offset, lastOffset: endOffset - 1 };
  }

  /** Nothing is in hand, so all before the gap is handled. */
  #passGap(progress: Progress, endOffset: number): void {
    const { deliveredOffset, trailingGap } = progress;
    const messageOffset =
      trailingGap?.lastOffset === deliveredOffset ? trailingGap.messageOffset : deliveredOffset;
    progress.trailingGap = { messageOffset, lastOffset: endOffset - 1 };
    progress.deliveredOffset = endOffset - 1;
    progress.handledOffset = endOffset - 1;
    this.#feed.committer.handled(progress);
  }

  #nextWithValue(): Message<T> | undefined {
    let message = this.#nextMessage();
    while (message?.deleted) message = this.#nextMessage();
    return message;
  }

  #nextMessage(): Message<T> | undefined {
    const cursor = this.#advance();
    return cursor && new Message((this.#inHand as Progress).partitionId, cursor, this.#decoding);
  }

  #nextBatch(): Message<T>[] | undefined {
    const cursor = this.#advance();
    if (cursor === undefined) return undefined;
    const progress = this.#inHand as Progress;
    const batch: Message<T>[] = [];
    const { endOffset } = this.#chunk as Chunk;
    do batch.push(new Message(progress.partitionId, cursor, this.#decoding));
    while (cursor.next() && cursor.offset < endOffset);
    if (cursor.offset < endOffset) this.#delivered(this.#chunk as Chunk, cursor);
    else progress.deliveredOffset = (batch.at(-1) as Message<T>).offset;
    return batch;
  }
}
