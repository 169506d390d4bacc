import type { Client } from '../../client/client.js';
import { openTopic, unlessItExists } from '../../client/topics.js';
import { messageOf } from '../../log/errors.js';
import type { SourceSpec } from '../config.js';

const GROUP = 'runners';
const MAX_POSITION_BYTES = 64 * 1024;
/** Only the last message matters, but that must never expire. */
const OPTIONS = {
  message_expiry: 'unlimited',
  segment_size: '1 MiB',
  max_topic_size: '4 MiB',
  deduplication: false,
};

export function encodePosition(position: unknown): string | undefined {
  let text: string | undefined;
  try {
    text = JSON.stringify(position);
  } catch (error) {
    throw new Error(`A position must be JSON: ${messageOf(error)}`);
  }
  if (Buffer.byteLength(text ?? '') > MAX_POSITION_BYTES)
    throw new Error('A position may take 64 KiB as JSON.');
  return text;
}

/**
 * A source's position is the last message of a topic of its own. Of the runners in that topic's consumer group,
 * the one that owns the only partition reads; the broker passes it on when that one's connection ends.
 */
export class PositionStore {
  readonly #client: Client;
  readonly #stream: string;
  readonly #topic: string;
  #stored: string | undefined;

  constructor(client: Client, { stream, name }: SourceSpec) {
    this.#client = client;
    this.#stream = stream;
    this.#topic = `${name}.position`;
  }

  async join(): Promise<void> {
    await openTopic(this.#client, { stream: this.#stream, topic: this.#topic, create: { options: OPTIONS } });
    if (!(await this.#client.getGroup(this.#stream, this.#topic, GROUP))) {
      await this.#client.createGroup(this.#stream, this.#topic, GROUP).catch(unlessItExists);
    }
    await this.#client.joinGroup(this.#stream, this.#topic, GROUP);
  }

  async isOwner(): Promise<boolean> {
    const assignment = await this.#client.syncGroup(this.#stream, this.#topic, GROUP);
    if (assignment === undefined) throw new Error(`This runner is no longer in the group of ${this.#topic}.`);
    return assignment.partitionIds.includes(0);
  }

  async load(): Promise<unknown> {
    const target = { stream: this.#stream, topic: this.#topic, partitionId: 0 };
    const [last] = await this.#client.poll({ ...target, from: 'last', count: 1 });
    this.#stored = last?.payload.toString();
    return this.#stored === undefined ? undefined : JSON.parse(this.#stored);
  }

  async store(text: string | undefined): Promise<void> {
    if (text === undefined || text === this.#stored) return;
    await this.#client.send({ stream: this.#stream, topic: this.#topic, partitionId: 0 }, [text]);
    this.#stored = text;
  }
}
