import { MAX_USER_HEADERS_BYTES } from '../../kernel/layouts.js';
import type { TopicDetails } from '../../protocol/records.js';
import { sendCall } from '../commands/message-calls.js';
import type { Link } from '../connection/link.js';
import { hasCode, invalidArgument } from '../errors.js';
import { BatchBuilder } from '../messages/batch.js';
import { CIPHER_OVERHEAD_BYTES, COMPRESSION_HEADER } from '../messages/envelope.js';
import {
  encodeHeaders,
  encodeTypedHeader,
  type HeadersToSend,
  type TypedHeader,
} from '../messages/headers.js';
import { MAX_ROUTING_KEY_BYTES } from '../messages/keys.js';
import { openTopic, TOPIC_OPTIONS, type TopicOptions } from '../topics.js';
import { optionCheck } from '../warnings.js';
import type { Message } from './message.js';
import type { ConsumerSettings } from './options.js';

const MAX_HEADER_VALUE_BYTES = 255;
const DROPPED_HEADER = 'galgo-dropped-headers';

const checkOptions = optionCheck<TopicOptions>('deadLetter', TOPIC_OPTIONS);

/** The topic to which a consumer copies the messages that it gives up on. */
export class DeadLetters {
  readonly #link: Link;
  readonly #settings: ConsumerSettings;
  readonly #target: TopicOptions;
  #mustBeOnDisk = false;

  constructor(link: Link, settings: ConsumerSettings, target: string | TopicOptions) {
    checkOptions(target);
    this.#link = link;
    this.#settings = settings;
    this.#target =
      typeof target === 'string' ? { stream: settings.target.stream, topic: target, create: true } : target;
  }

  async prepare(): Promise<void> {
    const source = await openTopic(this.#link, this.#settings.target);
    this.#mustBeOnDisk = isPersisted(source);
    const found = await this.#open();
    if (found !== undefined && isSameTopic(found, source)) {
      throw invalidArgument(
        'deadLetter names the topic that is being read, where a message would fail for ever.',
      );
    }
  }

  async send(message: Message<unknown>, error: unknown): Promise<void> {
    const { target, cipher } = this.#settings;
    const { stream, topic } = this.#target;
    const cause = {
      'galgo-error': headerText(error instanceof Error ? error.message : String(error)),
      'galgo-stream': String(target.stream),
      'galgo-topic': String(target.topic),
      'galgo-partition': { kind: 'u32', value: message.partitionId },
      'galgo-offset': BigInt(message.offset),
    } as const;
    const headers = withOriginals(
      cause,
      readableHeaders(message),
      MAX_USER_HEADERS_BYTES - (cipher ? CIPHER_OVERHEAD_BYTES : 0),
    );
    const builder = new BatchBuilder();
    const stored = cipher ? cipher.encrypt(headers) : headers;
    if (message.deleted) builder.addTombstone(message.key as Buffer, stored, message.id);
    else builder.add(message.payload, stored, message.id, message.key);
    const routingKey = (message.key?.length ?? 0) <= MAX_ROUTING_KEY_BYTES ? message.key : undefined;
    // Twice in the dead-letter topic is better than a consumer that stops.
    const send = { ...sendCall({ stream, topic, key: routingKey }, builder.seal()), repeatable: true };
    await this.#link.onConnection(async (connection, limits) => {
      const { partitionId } = await connection.run(send, limits);
      // A topic that was there before may promise less than the source, whose offset is about to pass this message.
      if (this.#mustBeOnDisk) await connection.flush({ stream, topic, partitionId }, limits);
    });
  }

  async #open(): Promise<TopicDetails | undefined> {
    const { stream, topic, create } = this.#target;
    if (!create) {
      // The right to send is enough, and a topic that may not be looked up is not the one being read.
      return this.#link.getTopic(stream, topic).catch((error) => {
        if (!hasCode(error, 'unauthorized')) throw error;
        return undefined;
      });
    }
    const wanted = create === true ? {} : create;
    const options = { durability: this.#mustBeOnDisk ? 'persisted' : undefined, ...wanted.options };
    return openTopic(this.#link, { stream, topic, create: { ...wanted, options } });
  }
}

export function isPersisted({ options, defaultedOptions }: TopicDetails): boolean {
  const durability = options.get('durability') ?? defaultedOptions.get('durability');
  return durability?.value === 'persisted' || options.get('enforce_fsync')?.value === true;
}

/** Not by what the caller wrote, as either a name or an id may be given. */
function isSameTopic(a: TopicDetails, b: TopicDetails): boolean {
  const incarnationOf = ({ partitions }: TopicDetails) => partitions[0]?.context.incarnation;
  return a.name === b.name && a.createdAt === b.createdAt && incarnationOf(a) === incarnationOf(b);
}

export function headerText(text: string): string {
  const bytes = Buffer.alloc(MAX_HEADER_VALUE_BYTES);
  return bytes.toString('utf8', 0, bytes.write(text)) || 'unknown';
}

export function readableHeaders(message: Message<unknown>): readonly TypedHeader[] {
  try {
    return message.typedHeaders;
  } catch {
    // Unreadable headers may be why it failed. The source topic still has them.
    return [];
  }
}

/** `added`, after as many of a message's `own` headers as there is room for. */
export function withOriginals(added: HeadersToSend, own: readonly TypedHeader[], maxBytes: number): Buffer {
  const originals = own.filter(({ key }) => !Object.hasOwn(added, String(key.value)));
  const all = Buffer.concat([...originals.map(encodeTypedHeader), encodeHeaders(added)]);
  if (all.length <= maxBytes) return all;

  // The payload cannot be read without the one that names its compression.
  const compression = originals.find(({ key }) => key.value === COMPRESSION_HEADER);
  const optional = originals.filter((header) => header !== compression).map(encodeTypedHeader);
  const required = (droppedCount: number) =>
    encodeHeaders({
      [COMPRESSION_HEADER]: compression?.value,
      ...added,
      [DROPPED_HEADER]: { kind: 'u32', value: droppedCount },
    });
  let roomBytes = maxBytes - required(0).length;
  const kept = optional.filter(({ length }) => {
    roomBytes -= length;
    return roomBytes >= 0;
  });
  return Buffer.concat([...kept, required(optional.length - kept.length)]);
}
