import { setTimeout as sleep } from 'node:timers/promises';
import kafkajs from 'kafkajs';
import { Connection } from '../../dist/client/index.js';
import { readWhole, until } from './audit.js';
import { Witness } from './witness.js';

const { Kafka, Partitioners, logLevel } = kafkajs;
const TOPIC = { stream: 'bridge', topic: 'events' };
const topic = 'bridge.events';
const PARTITION_COUNT = 3;
/** One member each. */
const GROUPS = ['pair', 'pair', 'single'];
const RETRY = { initialRetryTime: 20, maxRetryTime: 300, retries: 30 };

/** `GALGO_` variables without that prefix. */
export const kafkaSettings = (port) => ({
  KAFKA_ENABLED: 'true',
  KAFKA_ADDRESS: `127.0.0.1:${port}`,
  KAFKA_ANONYMOUS_USER: 'iggy',
});

/** Idempotent producers and groups of kafkajs, on a persisted topic whose history never goes back. */
export class KafkaClients {
  counts = { kafkaAcknowledged: 0, kafkaUnknown: 0, kafkaDelivered: 0 };
  #random;
  #witnesses = Array.from({ length: PARTITION_COUNT }, () => new Witness(GROUPS));
  #sendCount = 0;
  #kafka;
  #login;
  #producing = [];
  #reading = [];
  #isProducing = true;
  #isReading = true;
  #lastFailure;

  constructor(random) {
    this.#random = random;
  }

  /** `broker` holds the options that say where Galgo's own protocol is served. */
  async start(broker, kafkaPorts) {
    this.#login = { ...broker, username: 'iggy', password: 'iggy' };
    const admin = await Connection.open(this.#login);
    await admin.createStream(TOPIC.stream);
    const options = { durability: 'persisted', consumer_offset_durability: 'persisted' };
    await admin.createTopic(TOPIC.stream, TOPIC.topic, { partitionCount: PARTITION_COUNT, options });
    await admin.close();
    const brokers = kafkaPorts.map((port) => `127.0.0.1:${port}`);
    this.#kafka = new Kafka({ brokers, logLevel: logLevel.NOTHING, requestTimeout: 4000, retry: RETRY });
    this.#producing = this.#witnesses.map((_, partition) => this.#produce(partition));
    this.#reading = GROUPS.map((group) => this.#read(group));
  }

  /** Resolves once a send and a delivery have succeeded. */
  progress() {
    const { kafkaAcknowledged, kafkaDelivered } = this.counts;
    return until(
      () => this.counts.kafkaAcknowledged > kafkaAcknowledged && this.counts.kafkaDelivered > kafkaDelivered,
      () => undefined,
      () => `Kafka's clients make no progress. ${this.#lastFailure?.stack ?? ''}`,
    );
  }

  /** Lets the groups catch up, reads everything through Galgo's protocol, and returns what is wrong. */
  async finish() {
    this.#isProducing = false;
    await Promise.all(this.#producing);
    const auditor = await Connection.open(this.#login);
    const faults = [];
    for (const [partitionId, witness] of this.#witnesses.entries()) {
      const stored = await readWhole(auditor, { ...TOPIC, partitionId }, String);
      const hasCaughtUp = () => witness.lacking(stored.length - 1, stored.at(-1)).length === 0;
      // The check names whoever does not.
      await until(hasCaughtUp, () => undefined, 'late').catch(() => {});
      faults.push(
        ...[...witness.check(stored), ...witness.undone(stored)].map(
          (fault) => `${topic}/${partitionId}: ${fault}`,
        ),
      );
    }
    await auditor.close();
    return faults;
  }

  async stop() {
    this.#isProducing = false;
    this.#isReading = false;
    await Promise.all([...this.#producing, ...this.#reading]);
  }

  /** One batch at a time, as kafkajs keeps its sequence right only so. A producer that has given up is replaced. */
  async #produce(partition) {
    while (this.#isProducing) {
      const createPartitioner = Partitioners.DefaultPartitioner;
      const producer = this.#kafka.producer({
        idempotent: true,
        allowAutoTopicCreation: false,
        retry: RETRY,
        createPartitioner,
      });
      try {
        await producer.connect();
        while (this.#isProducing) await this.#send(producer, partition);
      } catch (error) {
        this.#lastFailure = error;
        await sleep(50);
      }
      await producer.disconnect();
    }
  }

  async #send(producer, partition) {
    const values = Array.from({ length: 1 + this.#random.below(3) }, () => `k${this.#sendCount++}`);
    const sends = values.map(() => ({ producer, outcome: 'unknown' }));
    for (const [at, value] of values.entries()) this.#witnesses[partition].sends.set(value, sends[at]);
    this.counts.kafkaUnknown += values.length;
    const [{ baseOffset }] = await producer.send({
      topic,
      messages: values.map((value) => ({ partition, value })),
    });
    for (const [at, send] of sends.entries())
      Object.assign(send, { outcome: 'acknowledged', offset: Number(baseOffset) + at });
    this.counts.kafkaUnknown -= values.length;
    this.counts.kafkaAcknowledged += values.length;
    await sleep(this.#random.below(60));
  }

  /** A member starts again now and then, and so depends on what its group has committed. */
  async #read(groupId) {
    const views = this.#witnesses.map((witness) => witness.follow(groupId, true));
    const timing = {
      sessionTimeout: 6000,
      rebalanceTimeout: 3000,
      heartbeatInterval: 300,
      maxWaitTimeInMs: 200,
    };
    while (this.#isReading) {
      const retry = { ...RETRY, retries: 5, restartOnFailure: async () => false };
      const consumer = this.#kafka.consumer({ groupId, ...timing, allowAutoTopicCreation: false, retry });
      let hasEnded = false;
      consumer.on(consumer.events.CRASH, ({ payload }) => {
        this.#lastFailure = payload.error;
        hasEnded = true;
      });
      const eachMessage = async ({ partition, message }) => {
        views[partition].delivered(Number(message.offset), String(message.value));
        this.counts.kafkaDelivered += 1;
        hasEnded ||= this.#random.chance(0.0005);
      };
      try {
        await consumer.connect();
        await consumer.subscribe({ topic, fromBeginning: true });
        await consumer.run({ eachMessage });
        while (this.#isReading && !hasEnded) await sleep(50);
      } catch (error) {
        this.#lastFailure = error;
        await sleep(50);
      }
      await consumer.disconnect().catch(() => {});
    }
  }
}
