import { writeU64 } from '../../base/integers.js';
import type { Client } from '../../client/client.js';
import type { Chunk } from '../../client/consumer/backlog.js';
import { Feed } from '../../client/consumer/feed.js';
import { Message } from '../../client/consumer/message.js';
import {
  type ConsumerOptions,
  type ConsumerSettings,
  consumerSettings,
} from '../../client/consumer/options.js';
import type { History, Progress } from '../../client/consumer/progress.js';
import type { MessageCursor } from '../../client/messages/cursor.js';
import { COMPRESSION_HEADER } from '../../client/messages/envelope.js';
import { encodeHeaders } from '../../client/messages/headers.js';
import { openTopic } from '../../client/topics.js';
import { MiB } from '../../config/quantities.js';
import { Writer } from '../../protocol/codec/writer.js';
import { AppError, MAX_BYTES, ReadBatch, ReadRecord } from '../abi.js';
import { Inbox } from './handles.js';

/** A read ends with the message that takes it past this. */
const READ_BYTES = MiB;

interface ReadEnd {
  readonly lastOffset: number;
  readonly history: History;
}

/**
 * Holds one read, laid out while the guest works on the last; an item says where that read ends.
 * It takes a consumer's feed without the consumer, whose object for each message would double the cost.
 */
export class TopicReader extends Inbox<readonly [partition: Progress, end: ReadEnd]> {
  static readonly label = "a topic's reader";
  static readonly maxHeld = 8;
  readonly #feed: Feed;
  readonly #settings: ConsumerSettings<Buffer>;
  readonly #out = new Writer(1024);
  /** The last offsets that the guest was given and has not committed. */
  readonly #uncommitted = new Map<Progress, ReadEnd>();
  /** In the backlog's first chunk, if the last read had no room for all of it. */
  #cursor: MessageCursor | undefined;

  constructor(client: Client, settings: ConsumerSettings<Buffer>) {
    super();
    this.#settings = settings;
    this.#feed = new Feed(client, settings);
  }

  static async open(client: Client, options: ConsumerOptions, name: string): Promise<TopicReader> {
    const stored = name === '' ? {} : { name, commit: 'manual' as const };
    const { partitions } = await openTopic(client, options);
    const reader = new TopicReader(
      client,
      consumerSettings({ ...options, ...stored, maxExpandedBytes: MAX_BYTES }),
    );
    await reader.#feed.start(partitions);
    void reader.#prepare();
    return reader;
  }

  /** The bytes are borrowed until the event loop's next turn. */
  read(): Uint8Array {
    this.#uncommitted.set(...this.take());
    setImmediate(() => this.#prepare());
    return this.#out.written();
  }

  async commit(): Promise<void> {
    if (!this.#settings.storesOffsets) throw new AppError('invalid', 'Only a reader with a name can commit.');
    for (const [progress, { lastOffset, history }] of this.#uncommitted) {
      await this.#feed.committer.store(progress, lastOffset, history);
      this.#uncommitted.delete(progress);
    }
  }

  override close(): void {
    this.#feed.stop();
  }

  async #prepare(): Promise<void> {
    const { backlog, supply, demand, signal } = this.#feed;
    try {
      while (backlog.first === undefined || this.#isSpent(backlog.first)) {
        if (signal.aborted) throw this.#feed.failure ?? new AppError('closed', 'The reader has ended.');
        if (backlog.first) this.#finishChunk(backlog.first);
        else {
          // The feed fetches only for a reader that is waiting already.
          const supplied = supply.wait();
          demand.wake();
          await supplied;
        }
      }
      this.#layOut(backlog.first);
    } catch (error) {
      this.end(error as Error);
    }
  }

  /** What is left of it was lost with its partition, or with the end of its history. */
  #isSpent({ polled, endOffset }: Chunk): boolean {
    const nextOffset = this.#cursor ? this.#cursor.offset + 1 : (polled.nextOffset ?? 0) - polled.count;
    return nextOffset >= endOffset;
  }

  #finishChunk({ polled }: Chunk): void {
    this.#cursor = undefined;
    this.#feed.backlog.shift();
    polled.release();
    this.#feed.demand.wake();
  }

  #layOut(chunk: Chunk): void {
    const { polled, progress, endOffset } = chunk;
    const out = this.#out;
    const { buffer, byteOffset } = polled.bytes;
    const cursor = this.#cursor ?? polled.cursor();
    let count = 0;
    out.at = ReadBatch.sizeBytes;
    for (let isLast = false; !isLast && out.at < READ_BYTES && cursor.next(); count++) {
      isLast = cursor.offset + 1 >= endOffset;
      const { payloadAt, payloadEnd, headersEnd } = cursor;
      if (headersEnd > payloadEnd && this.#writeExpanded(polled.partitionId, cursor)) continue;
      this.#write(
        cursor,
        new Uint8Array(buffer, byteOffset + payloadAt, headersEnd - payloadAt),
        headersEnd - payloadEnd,
      );
    }
    out.view.setUint32(ReadBatch.partitionAt, polled.partitionId, true);
    out.view.setUint32(ReadBatch.countAt, count, true);
    progress.deliveredOffset = cursor.offset;
    this.push([progress, { lastOffset: cursor.offset, history: progress.history }]);
    if (cursor.offset + 1 < endOffset) this.#cursor = cursor;
    else this.#finishChunk(chunk);
  }

  /** One that cannot be expanded is given as it is stored, and still has the header that says why. */
  #writeExpanded(partitionId: number, cursor: MessageCursor): boolean {
    const message = new Message(partitionId, cursor, this.#settings);
    if (!message.headerBytes.includes(COMPRESSION_HEADER)) return false;
    try {
      const kept = message.typedHeaders.filter(({ key }) => key.value !== COMPRESSION_HEADER);
      const headers = encodeHeaders(
        Object.fromEntries(kept.map(({ key, value }) => [String(key.value), value])),
      );
      this.#write(cursor, Buffer.concat([message.value, headers]), headers.length);
      return true;
    } catch {
      return false;
    }
  }

  #write({ offset, timestamp }: MessageCursor, payloadAndHeaders: Uint8Array, headersBytes: number): void {
    const at = this.#out.reserve(ReadRecord.sizeBytes + payloadAndHeaders.length);
    const { view, bytes } = this.#out;
    view.setUint32(at + ReadRecord.payloadBytesAt, payloadAndHeaders.length - headersBytes, true);
    view.setUint32(at + ReadRecord.headersBytesAt, headersBytes, true);
    writeU64(view, at + ReadRecord.offsetAt, offset);
    writeU64(view, at + ReadRecord.timestampAt, timestamp);
    bytes.set(payloadAndHeaders, at + ReadRecord.sizeBytes);
  }
}
