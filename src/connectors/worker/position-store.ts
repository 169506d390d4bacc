import { messageOf } from '../../base/errors.js';
import type { Client } from '../../client/client.js';
import type { Headers } from '../../client/messages/headers.js';
import type { Polled } from '../../client/messages/polled.js';
import { openTopic, unlessItExists } from '../../client/topics.js';
import type { SourceSpec } from '../config.js';
import { History, type Loss, type TopicMarks } from './history.js';

const GROUP = 'runners';
const MAX_POSITION_BYTES = 64 * 1024;
/** Only the last message matters, but that must never expire. */
const OPTIONS = {
  message_expiry: 'unlimited',
  segment_size: '1 MiB',
  max_topic_size: '4 MiB',
  deduplication: false,
};

const ENDS_HEADER = 'galgo-ends-';
const MAX_HEADER_VALUE_BYTES = 255;
/** Leaves room for the keys among a message's 100,000 bytes of headers. */
const MAX_ENDS_BYTES = 88_000;

interface StoredPosition {
  readonly text: string;
  /** Of the topics that the source writes, once they held all that lies before the position. */
  readonly ends: readonly TopicMarks[];
}

/** Their JSON, in pieces. With many partitions their earlier epochs are left out, and with too many, all. */
function headersFor(ends: readonly TopicMarks[]): Headers {
  let json = Buffer.from(JSON.stringify(ends));
  if (json.length > MAX_ENDS_BYTES) {
    const brief = ends.map((end) => ({ ...end, marks: end.marks.map((mark) => mark.slice(0, 4)) }));
    json = Buffer.from(JSON.stringify(brief));
  }
  const headers: Record<string, Uint8Array> = {};
  for (let at = 0; at < json.length && json.length <= MAX_ENDS_BYTES; at += MAX_HEADER_VALUE_BYTES) {
    headers[`${ENDS_HEADER}${at / MAX_HEADER_VALUE_BYTES}`] = json.subarray(at, at + MAX_HEADER_VALUE_BYTES);
  }
  return headers;
}

function positionIn({ payload, headers }: { payload: Buffer; headers: Headers }): StoredPosition {
  const pieces = Object.entries(headers).filter(([key]) => key.startsWith(ENDS_HEADER));
  const json = Buffer.concat(pieces.map(([, piece]) => piece as Uint8Array)).toString();
  return { text: payload.toString(), ends: JSON.parse(json || '[]') };
}

const isBeyond = ({ ends }: StoredPosition, { topic, partitionId, toOffset }: Loss) =>
  ends.some(
    (end) => end.topic === topic && end.marks.some(([id, , next]) => id === partitionId && next > toOffset),
  );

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
  readonly #history: History;
  #stored: string | undefined;
  /** As of the last batch that was written. */
  ends: readonly TopicMarks[] = [];

  constructor(client: Client, { stream, name }: SourceSpec) {
    this.#client = client;
    this.#stream = stream;
    this.#history = new History(client, stream);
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

  /**
   * A power cut or a restore may have kept a position, and taken messages that lie before it. Those are the
   * `losses`, and the position is then the latest one that has none.
   */
  async load(): Promise<{ position: unknown; losses: Loss[] }> {
    const [message] = await this.#client.poll({ ...this.#partition, from: 'last', count: 1 });
    const last = message && positionIn(message);
    const losses = await this.#history.losses(last?.ends ?? []);
    const sound = losses.length === 0 ? last : await this.#latestBefore(losses);
    this.#stored = losses.length === 0 ? last?.text : undefined;
    this.ends = sound?.ends ?? [];
    return { position: sound && JSON.parse(sound.text), losses };
  }

  /** Call it once the broker has acknowledged what was sent to `topic`. */
  async wroteTo(topic: string): Promise<void> {
    this.ends = [...this.ends.filter((end) => end.topic !== topic), await this.#history.ends(topic)];
  }

  async store(text: string | undefined): Promise<void> {
    if (text === undefined || text === this.#stored) return;
    await this.#client.send(this.#partition, [{ payload: text, headers: headersFor(this.ends) }]);
    this.#stored = text;
  }

  get #partition() {
    return { stream: this.#stream, topic: this.#topic, partitionId: 0 };
  }

  async #latestBefore(losses: readonly Loss[]): Promise<StoredPosition | undefined> {
    const earlier: StoredPosition[] = [];
    for (let offset: number | undefined = 0; offset !== undefined; ) {
      const polled: Polled = await this.#client.poll({ ...this.#partition, from: { offset } });
      earlier.push(
        ...Array.from(polled, positionIn).filter((one) => !losses.some((loss) => isBeyond(one, loss))),
      );
      offset = polled.nextOffset;
    }
    for (const position of earlier.reverse()) {
      // It may be one that an earlier loss has left behind.
      if ((await this.#history.losses(position.ends)).length === 0) return position;
    }
    return undefined;
  }
}
