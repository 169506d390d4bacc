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
import { ABSENT, AppError, KEY_LENGTH_BYTES, MAX_BYTES, ReadBatch, ReadRecord } from '../abi.js';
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
  readonly #isKeyed: boolean;
  readonly #out = new Writer(1024);
  /** The last offsets that the guest was given and has not committed. */
  readonly #uncommitted = new Map<Progress, ReadEnd>();
  /** At the next message of the backlog's first chunk, if the last read had no room for all of it. */
  #cursor: MessageCursor | undefined;

  constructor(client: Client, settings: ConsumerSettings<Buffer>, isKeyed: boolean) {
    super();
    this.#isKeyed = isKeyed;
    this.#settings = settings;
    this.#feed = new Feed(client, settings);
  }

  static async open(
    client: Client,
    options: ConsumerOptions,
    name: string,
    isKeyed: boolean,
  ): Promise<TopicReader> {
    const stored = name === '' ? {} : { name, commit: 'manual' as const };
    const { partitions } = await openTopic(client, options);
    const reader = new TopicReader(
      client,
      consumerSettings({ ...options, ...stored, maxExpandedBytes: MAX_BYTES }),
      isKeyed,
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
      while (backlog.first === undefined || !this.#layOut(backlog.first)) {
        if (signal.aborted) throw this.#feed.failure ?? new AppError('closed', 'The reader has ended.');
        if (backlog.first) continue;
        // The feed fetches only for a reader that is waiting already.
        const supplied = supply.wait();
        demand.wake();
        await supplied;
      }
    } catch (error) {
      this.end(error as Error);
    }
  }

  #finishChunk({ polled }: Chunk): void {
    this.#cursor = undefined;
    this.#feed.backlog.shift();
    polled.release();
    this.#feed.demand.wake();
  }

  /** False if the chunk had nothing more for the guest. What lies from its `endOffset` on has been lost. */
  #layOut(chunk: Chunk): boolean {
    const { polled, progress, endOffset } = chunk;
    const out = this.#out;
    const { buffer, byteOffset } = polled.bytes;
    const cursor = this.#cursor ?? polled.cursor();
    let hasMore = (this.#cursor !== undefined || cursor.next()) && cursor.offset < endOffset;
    const isSpent = !hasMore;
    let count = 0;
    out.at = ReadBatch.sizeBytes;
    for (; hasMore && out.at < READ_BYTES; hasMore = cursor.next() && cursor.offset < endOffset) {
      // Without keys, a guest would take a tombstone for an empty message.
      if (cursor.deleted && !this.#isKeyed) continue;
      count += 1;
      const { payloadAt, payloadEnd, headersEnd, keyEnd } = cursor;
      if (headersEnd > payloadEnd && this.#writeExpanded(polled.partitionId, cursor)) continue;
      const bodyBytes = (this.#isKeyed ? keyEnd : headersEnd) - payloadAt;
      const body = new Uint8Array(buffer, byteOffset + payloadAt, bodyBytes);
      this.#write(cursor, body, payloadEnd - payloadAt, headersEnd - payloadEnd);
    }
    out.view.setUint32(ReadBatch.partitionAt, polled.partitionId, true);
    out.view.setUint32(ReadBatch.countAt, count, true);
    if (!isSpent) {
      progress.deliveredOffset = (hasMore ? cursor.offset : endOffset) - 1;
      const end = { lastOffset: progress.deliveredOffset, history: progress.history };
      if (count > 0) this.push([progress, end]);
      else this.#uncommitted.set(progress, end);
    }
    if (hasMore) this.#cursor = cursor;
    else this.#finishChunk(chunk);
    return count > 0;
  }

  /** One that cannot be expanded is given as it is stored, and still has the header that says why. */
  #writeExpanded(partitionId: number, cursor: MessageCursor): boolean {
    const message = new Message(partitionId, cursor, this.#settings);
    if (cursor.deleted || !message.headerBytes.includes(COMPRESSION_HEADER)) return false;
    try {
      const kept = message.typedHeaders.filter(({ key }) => key.value !== COMPRESSION_HEADER);
      const headers = encodeHeaders(
        Object.fromEntries(kept.map(({ key, value }) => [String(key.value), value])),
      );
      const { value, key } = message;
      const body = Buffer.concat(this.#isKeyed && key ? [value, headers, key] : [value, headers]);
      this.#write(cursor, body, value.length, headers.length);
      return true;
    } catch {
      return false;
    }
  }

  /** `body` is the payload, the headers, and for a keyed reader the key. */
  #write(
    { offset, timestamp, deleted }: MessageCursor,
    body: Uint8Array,
    payloadBytes: number,
    headersBytes: number,
  ): void {
    const fieldBytes = ReadRecord.sizeBytes + (this.#isKeyed ? KEY_LENGTH_BYTES : 0);
    const at = this.#out.reserve(fieldBytes + body.length);
    const { view, bytes } = this.#out;
    view.setInt32(at + ReadRecord.payloadBytesAt, deleted ? ABSENT : payloadBytes, true);
    view.setUint32(at + ReadRecord.headersBytesAt, headersBytes, true);
    writeU64(view, at + ReadRecord.offsetAt, offset);
    writeU64(view, at + ReadRecord.timestampAt, timestamp);
    if (this.#isKeyed)
      view.setInt32(at + ReadRecord.sizeBytes, body.length - payloadBytes - headersBytes || ABSENT, true);
    bytes.set(body, at + fieldBytes);
  }
}
