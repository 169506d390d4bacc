import { setTimeout as sleep } from 'node:timers/promises';
import { codecs, connect } from '../../dist/client/index.js';
import { KeyHistory } from './key-history.js';

const TOPIC = { stream: 'tables', topic: 'state' };
const WRITER_COUNT = 4;
const KEYS_FOR_A_WRITER = 25;

/** Writers set and delete keys of a persisted topic that is compacted over and over, and tables are built from it. */
export class Tables {
  counts = { keyedWrites: 0, compactions: 0, tables: 0 };
  #random;
  #slowness;
  #histories = new Map();
  #faults = [];
  #client;
  /** It is opened once, and lives through all that the broker suffers. */
  #follower;
  #working = [];
  #isWorking = true;

  /** Its pauses are `slowness` times as long. */
  constructor(random, slowness = 1) {
    this.#slowness = slowness;
    this.#random = random;
  }

  /** `broker` holds the options that say where it is. */
  async start(broker) {
    const reconnect = { delayMs: 10, maxDelayMs: 60 };
    const client = await connect({
      ...broker,
      username: 'iggy',
      password: 'iggy',
      timeoutMs: 120_000,
      reconnect,
    });
    this.#client = client;
    await client.createStream(TOPIC.stream);
    const options = { durability: 'persisted', cleanup: 'compact', tombstone_retention: '500 ms' };
    await client.createTopic(TOPIC.stream, TOPIC.topic, { partitionCount: 2, options });
    this.#follower = await this.#openTable();
    const producer = await client.producer({ ...TOPIC, codec: codecs.string });
    for (let writer = 0; writer < WRITER_COUNT; writer++) {
      const keys = Array.from({ length: KEYS_FOR_A_WRITER }, (_, number) => `${writer}/${number}`);
      for (const key of keys) this.#histories.set(key, new KeyHistory());
      this.#working.push(this.#write(producer, keys));
    }
    this.#working.push(this.#compact());
  }

  /** Builds a table from offset 0, while writes and compactions go on. */
  async progress() {
    const check = this.#checker('a new table');
    const table = await this.#openTable();
    check(table);
    await table.close();
  }

  backingUp() {
    for (const history of this.#histories.values()) history.backingUp();
  }

  restored() {
    for (const history of this.#histories.values()) history.restored();
  }

  /** Returns what is wrong. */
  async finish() {
    this.#isWorking = false;
    await Promise.all(this.#working);
    await this.#client.manage('topics.compact', TOPIC);
    await this.progress();
    await this.#follower.caughtUp();
    this.#checker('the table that followed')(this.#follower);
    return this.#faults;
  }

  async stop() {
    this.#isWorking = false;
    await this.#client?.close({ timeoutMs: 2000 }).catch(() => {});
    await Promise.all(this.#working);
  }

  #openTable() {
    return this.#client.table({ ...TOPIC, codec: codecs.string });
  }

  #checker(name) {
    const judges = Array.from(this.#histories, ([key, history]) => [key, history.reading()]);
    return (table) => {
      this.counts.tables += 1;
      for (const [key, judge] of judges) {
        const fault = judge(table.get(key));
        if (fault) this.#faults.push(`in ${name}, key ${key} ${fault}`);
      }
    };
  }

  async #write(producer, keys) {
    const random = this.#random;
    for (let serial = 0; this.#isWorking; serial++) {
      // Some keys rest for long, so that their last message lies far back.
      const key = keys[Math.floor(random.fraction() ** 4 * keys.length)];
      const value = random.chance(0.3) ? undefined : `${serial}`.padEnd(random.below(200), '.');
      const acknowledged = this.#histories.get(key).writing(value);
      try {
        await (value === undefined ? producer.delete(key) : producer.send(value, { key }));
        acknowledged();
        this.counts.keyedWrites += 1;
      } catch {
        // It may have been stored, which the history allows for.
      }
      await sleep(random.below(20 * this.#slowness));
    }
  }

  async #compact() {
    while (this.#isWorking) {
      try {
        await this.#client.manage('topics.compact', TOPIC);
        this.counts.compactions += 1;
      } catch {
        // The broker was killed under it. The last compaction, in `finish`, must succeed.
      }
      await sleep(this.#random.below(60 * this.#slowness));
    }
  }
}
