/** Topics, a batch at a time. */
import type { Client } from '../../client/client.js';
import type { Consumer } from '../../client/consumer/consumer.js';
import type { Message } from '../../client/consumer/message.js';
import { BatchBuilder } from '../../client/messages/batch.js';
import { COMPRESSION_HEADER } from '../../client/messages/envelope.js';
import { encodeHeaders } from '../../client/messages/headers.js';
import { openTopic, parseTopicPath } from '../../client/topics.js';
import { MiB } from '../../core/config/quantities.js';
import { setU64, Writer } from '../../protocol/codec/writer.js';
import { AppError, chosen, MAX_BYTES, ReadBatch, ReadRecord, WrittenRecord } from '../abi.js';
import type { CapabilityName } from '../capabilities.js';
import { Inbox, Resource } from './handles.js';
import type { Calls, Run } from './run.js';

/** A read ends with the message that takes it past this. */
const READ_BYTES = MiB;
const NO_HEADERS = new Uint8Array(0);

/** A topic that is granted by its own name is created if missing. Under a `*`, a guest could make any number. */
export function grantedTopic(run: Run, capability: CapabilityName, path: string) {
  const scope = run.demand(capability, path);
  const create = !scope.endsWith('/*') && run.app.spec.capabilities.includes(`${capability}:${scope}`);
  return { ...parseTopicPath(`/${scope}`), create };
}

/** One that cannot be expanded is given as it is stored, and still has the header that says why. */
function expanded(message: Message): [payload: Uint8Array, headers: Uint8Array] {
  try {
    if (message.headerBytes.includes(COMPRESSION_HEADER)) {
      const kept = message.typedHeaders.filter(({ key }) => key.value !== COMPRESSION_HEADER);
      return [
        message.value,
        encodeHeaders(Object.fromEntries(kept.map(({ key, value }) => [String(key.value), value]))),
      ];
    }
  } catch {}
  return [message.payload, message.headerBytes];
}

/** Holds one read, laid out while the guest works on the last. An item is that read's last message. */
class TopicReader extends Inbox<{ readonly partitionId: number; readonly offset: number }> {
  static readonly label = "a topic's reader";
  static readonly maxHeld = 8;
  readonly #consumer: Consumer;
  readonly #batches: AsyncIterator<Message[]>;
  readonly #out = new Writer(1024);
  /** By partition, the last offset that the guest was given and has not committed. */
  readonly #uncommitted = new Map<number, number>();
  /** What the last read had no room for. */
  #leftOver: Message[] = [];

  constructor(consumer: Consumer) {
    super();
    this.#consumer = consumer;
    this.#batches = consumer.batches();
    void this.#prepare();
  }

  /** The bytes are borrowed until the event loop's next turn. */
  read(): Uint8Array {
    const { partitionId, offset } = this.take();
    this.#uncommitted.set(partitionId, offset);
    setImmediate(() => this.#prepare());
    return this.#out.written();
  }

  async commit(): Promise<void> {
    for (const [partitionId, offset] of this.#uncommitted) {
      await this.#consumer.commit({ partitionId, offset });
      this.#uncommitted.delete(partitionId);
    }
  }

  override close(): Promise<void> {
    return this.#consumer.close();
  }

  #write({ offset, timestamp }: Message, payload: Uint8Array, headers: Uint8Array): void {
    const at = this.#out.reserve(ReadRecord.sizeBytes + payload.length + headers.length);
    const { view, bytes } = this.#out;
    view.setUint32(at + ReadRecord.payloadBytesAt, payload.length, true);
    view.setUint32(at + ReadRecord.headersBytesAt, headers.length, true);
    setU64(view, at + ReadRecord.offsetAt, offset);
    setU64(view, at + ReadRecord.timestampAt, timestamp);
    bytes.set(payload, at + ReadRecord.sizeBytes);
    if (headers.length > 0) bytes.set(headers, at + ReadRecord.sizeBytes + payload.length);
  }

  #layOut(messages: Message[]): void {
    const out = this.#out;
    out.at = ReadBatch.sizeBytes;
    let count = 0;
    for (const message of messages) {
      if (out.at >= READ_BYTES) break;
      if (message.hasHeaders) this.#write(message, ...expanded(message));
      else this.#write(message, message.payload, NO_HEADERS);
      count += 1;
    }
    const { partitionId, offset } = messages[count - 1] as Message;
    out.view.setUint32(ReadBatch.partitionAt, partitionId, true);
    out.view.setUint32(ReadBatch.countAt, count, true);
    this.#leftOver = messages.slice(count);
    this.push({ partitionId, offset });
  }

  async #prepare(): Promise<void> {
    try {
      const messages = this.#leftOver.length > 0 ? this.#leftOver : (await this.#batches.next()).value;
      if (messages === undefined) throw new AppError('closed', 'The reader has ended.');
      this.#layOut(messages);
    } catch (error) {
      this.end(error as Error);
    }
  }
}

class TopicWriter extends Resource {
  static readonly label = "a topic's writer";
  readonly client: Client;
  readonly target: { readonly stream: string; readonly topic: string };

  constructor(client: Client, target: TopicWriter['target']) {
    super();
    this.client = client;
    this.target = target;
  }
}

/** One for all guests, since it keeps the room of its largest batch. */
let builder = new BatchBuilder();

function batchOf(records: Uint8Array) {
  const view = new DataView(records.buffer, records.byteOffset, records.length);
  const broken = () => new AppError('invalid', "The records' lengths disagree with their bytes.");
  try {
    for (let at = 0; at < records.length; ) {
      const payloadAt = at + WrittenRecord.sizeBytes;
      if (payloadAt > records.length) throw broken();
      const headersAt = payloadAt + view.getUint32(at + WrittenRecord.payloadBytesAt, true);
      at = headersAt + view.getUint32(at + WrittenRecord.headersBytesAt, true);
      if (at > records.length) throw broken();
      builder.add(
        records.subarray(payloadAt, headersAt),
        at > headersAt ? records.subarray(headersAt, at) : undefined,
      );
    }
    return builder.seal();
  } catch (error) {
    // It holds part of this guest's batch.
    builder = new BatchBuilder();
    throw error;
  }
}

export const topicCalls: Calls<
  'topic_reader' | 'topic_read' | 'topic_commit' | 'topic_writer' | 'topic_write'
> = {
  async topic_reader(run, path, name, start) {
    const topic = grantedTopic(run, 'topic-read', path);
    const from = chosen(['next', 'first', 'new'] as const, start, 'The start');
    run.handles.checkRoom(TopicReader);
    const stored = name === '' ? {} : { name, commit: 'manual' as const };
    const consumer = await (await run.client()).consumer({
      ...topic,
      ...stored,
      from,
      maxExpandedBytes: MAX_BYTES,
    });
    return run.handles.add(new TopicReader(consumer));
  },
  topic_read: (run, handle) => run.handles.get(handle, TopicReader).read(),
  topic_commit: (run, handle) => run.handles.get(handle, TopicReader).commit(),

  async topic_writer(run, path) {
    const { create, ...target } = grantedTopic(run, 'topic-write', path);
    const client = await run.client();
    // A user may have the right to send to a topic, but none to look it up.
    await openTopic(client, { ...target, create }).catch((error) => {
      if (error?.code !== 'unauthorized') throw error;
    });
    return run.handles.add(new TopicWriter(client, target));
  },
  async topic_write(run, handle, partitionId, key, records) {
    const { client, target } = run.handles.get(handle, TopicWriter);
    const route = {
      partitionId: partitionId < 0 ? undefined : partitionId,
      key: key.length > 0 ? key : undefined,
    };
    await client.send({ ...target, ...route }, batchOf(records));
  },
};
