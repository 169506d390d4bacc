import assert from 'node:assert';
import { setTimeout as sleep } from 'node:timers/promises';
import { BrokerError, ClientError, Connection } from '../../dist/client/index.js';
import { readWhole, until } from './audit.js';
import { PartitionHistory } from './history.js';

const stream = 'torture';
const group = 'readers';
const TOPICS = ['replicated', 'persisted'];
const PARTITION_COUNT = 3;
const SENDS_IN_FLIGHT = 4;
/** Shorter than some pauses, so that replies are given up on while the broker lives. */
const IMPATIENT = { timeoutMs: 400 };

/** A payload is its value, repeated. */
function valueIn(payload) {
  const text = Buffer.from(payload).toString();
  const value = text.slice(0, text.indexOf(';') + 1);
  assert.equal(text, value.repeat(text.length / value.length), 'a payload is corrupt');
  return value;
}

const messagesOf = (polled) =>
  [...polled].map(({ offset, payload }) => ({ offset, value: valueIn(payload) }));

/** Four producers and two consumer groups of two on plain connections, which follow `url` to whichever broker is running. */
export class Clients {
  url;
  counts = { acknowledged: 0, unknown: 0, commits: 0 };
  #random;
  #histories = new Map(
    TOPICS.map((topic) => [topic, Array.from({ length: PARTITION_COUNT }, () => new PartitionHistory())]),
  );
  #sendCount = 0;
  #isProducing = true;
  #isConsuming = true;
  #producers = [];
  #consumers = [];
  #failure;

  constructor(random) {
    this.#random = random;
  }

  async start() {
    const admin = await Connection.open(this.url);
    await admin.createStream(stream);
    for (const topic of TOPICS) {
      const options = { durability: topic, consumer_offset_durability: topic };
      await admin.createTopic(stream, topic, { partitionCount: PARTITION_COUNT, options });
      await admin.createGroup(stream, topic, group);
    }
    await admin.close();
    for (const topic of [...TOPICS, ...TOPICS]) {
      this.#producers.push(
        this.#keep(
          () => this.#isProducing,
          (connection) => this.#produce(connection, topic),
        ),
      );
      this.#consumers.push(
        this.#keep(
          () => this.#isConsuming,
          (connection) => this.#consume(connection, topic),
        ),
      );
    }
  }

  /** Resolves once a send and a commit have succeeded. */
  progress() {
    const { acknowledged, commits } = this.counts;
    const hasMoved = () => this.counts.acknowledged > acknowledged && this.counts.commits > commits;
    return this.#until(hasMoved, 'the clients make no progress');
  }

  /** Lets the groups catch up, reads everything once more, and returns what is wrong. */
  async finish() {
    this.#isProducing = false;
    await Promise.all(this.#producers);
    const auditor = await Connection.open(this.url);
    const faults = [];
    try {
      for (const [topic, histories] of this.#histories) {
        for (const [partitionId, history] of histories.entries()) {
          const stored = await readWhole(auditor, { stream, topic, partitionId }, valueIn);
          await this.#until(
            () => stored.length === 0 || history.delivered.has(stored.length - 1),
            'a group never catches up',
          );
          faults.push(...history.check(stored).map((fault) => `${topic}/${partitionId}: ${fault}`));
        }
      }
    } finally {
      await auditor.close();
    }
    return faults;
  }

  stop() {
    this.#isProducing = false;
    this.#isConsuming = false;
    return Promise.all([...this.#producers, ...this.#consumers]);
  }

  #until(isDone, complaint) {
    return until(isDone, () => this.#failure, complaint);
  }

  async #keep(isWanted, work) {
    while (isWanted()) {
      let connection;
      try {
        connection = await Connection.open(this.url);
        await work(connection);
      } catch (error) {
        const isOutage = error instanceof ClientError && /^(connection|timeout)/.test(error.code);
        if (!isOutage && !(error instanceof BrokerError)) this.#failure ??= error;
      }
      await connection?.close();
      await sleep(20);
    }
  }

  async #produce(connection, topic) {
    const producer = Symbol();
    while (this.#isProducing) {
      const sends = Array.from({ length: SENDS_IN_FLIGHT }, () => this.#send(connection, topic, producer));
      for (const { reason } of await Promise.allSettled(sends)) if (reason) throw reason;
      await sleep(this.#random.below(10));
    }
  }

  async #send(connection, topic, producer) {
    const random = this.#random;
    const partitionId = random.below(PARTITION_COUNT);
    const id = this.#sendCount++;
    const values = Array.from({ length: 1 + random.below(4) }, (_, at) => `${id}.${at};`);
    const send = { producer, values, outcome: 'unknown' };
    this.#histories.get(topic)[partitionId].sends.push(send);
    const payloads = values.map((value) =>
      value.repeat(1 + random.below(random.chance(0.002) ? 50_000 : 20)),
    );
    try {
      const { firstOffset } = await connection.send({ stream, topic, partitionId }, payloads, IMPATIENT);
      Object.assign(send, { outcome: 'acknowledged', firstOffset });
      this.counts.acknowledged += values.length;
    } catch (error) {
      if (error.outcomeUnknown) this.counts.unknown += values.length;
      else send.outcome = 'refused';
      throw error;
    }
  }

  async #consume(connection, topic) {
    const histories = this.#histories.get(topic);
    await connection.joinGroup(stream, topic, group);
    while (this.#isConsuming) {
      const committedBefore = histories.map((history) => history.committedOffset);
      const polled = await connection.poll({ stream, topic, group, count: 500, waitMs: 10 });
      if (polled.count === 0) {
        await sleep(2);
        continue;
      }
      const { partitionId, nextOffset, context } = polled;
      const history = histories[partitionId];
      history.polled(messagesOf(polled), committedBefore[partitionId]);
      await connection.storeOffset({ stream, topic, group, partitionId, context }, nextOffset - 1);
      history.committedOffset = Math.max(history.committedOffset, nextOffset - 1);
      this.counts.commits += 1;
    }
  }
}
