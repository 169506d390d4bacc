import { setTimeout as sleep } from 'node:timers/promises';
import { codecs, connect } from '../../dist/client/index.js';
import { readWhole, until } from './audit.js';
import { Witness } from './witness.js';

const stream = 'survivors';
const codec = codecs.string;
const TOPICS = ['replicated', 'persisted'];
const PARTITION_COUNT = 3;
const MAX_UNANSWERED = 200;
const RECENT_SENDS = 2000;
/** Each of these has a client of its own, and reads both topics. */
const READERS = [
  ['handlers', { group: 'handlers', from: 'new' }],
  ['handlers', { group: 'handlers', from: 'new' }],
  ['late committers', { group: 'late', commit: 'manual' }],
  ['late committers', { group: 'late', commit: 'manual' }],
  ['the named consumer', { name: 'named', commit: 'interval', commitIntervalMs: 200 }],
  ['the subscriber', { from: 'new' }],
];

/** Producers and consumers of the SDK. Their clients are opened once, and live through all that the broker suffers. */
export class Survivors {
  counts = { acknowledged: 0, unknown: 0, delivered: 0, rewinds: 0 };
  #site;
  #random;
  #witnesses = new Map(
    TOPICS.map((topic) => [
      topic,
      Array.from({ length: PARTITION_COUNT }, () => new Witness(READERS.map(([reader]) => reader))),
    ]),
  );
  /** Every send, by its value. */
  #sends = new Map();
  /** Those that the backup may lack. */
  #sinceBackup = [];
  /** By witness, the number of that send. */
  #newestAcknowledged = new Map();
  #clients = [];
  #producing = [];
  #reading = [];
  #isProducing = true;
  #stopping = new AbortController();
  #failure;

  /** With no `site` history never goes back, as in a cluster: then no send may fail, and no reader be rewound. */
  constructor(site, random) {
    this.#site = site;
    this.#random = random;
  }

  /** `broker` holds the options that say where it is. */
  async start(broker) {
    const admin = await connect({ ...broker, username: 'iggy', password: 'iggy' });
    // A token is much cheaper to check than a password.
    const login = {
      ...broker,
      token: await admin.createToken('survivors'),
      timeoutMs: 120_000,
      reconnect: { delayMs: 10, maxDelayMs: 60 },
    };
    await admin.createStream(stream);
    for (const topic of TOPICS) {
      const options = { durability: topic, consumer_offset_durability: topic };
      await admin.createTopic(stream, topic, { partitionCount: PARTITION_COUNT, options });
    }
    await admin.close();
    const open = async () => {
      // Each has its home on another node.
      const turn = this.#clients.length;
      const addresses = broker.addresses?.map((_, at, all) => all[(at + turn) % all.length]);
      return this.#clients[this.#clients.push(await connect({ ...login, addresses })) - 1];
    };
    for (const [reader, options] of READERS) {
      const client = await open();
      for (const topic of TOPICS) {
        const reopen = () => this.#openConsumer(client, topic, reader, options);
        this.#reading.push(this.#watched(this.#read(await reopen(), reopen, options)));
      }
    }
    for (const client of [await open(), await open()]) {
      for (const topic of TOPICS) {
        const producer = await client.producer({ stream, topic, codec });
        this.#producing.push(this.#watched(this.#produce(producer, topic)));
      }
    }
    if (this.#site !== undefined) return;
    const client = await open();
    for (const topic of TOPICS)
      this.#producing.push(this.#watched(this.#produce(byCommand(client, topic), topic)));
  }

  /** Resolves once a send and a delivery have succeeded. */
  progress() {
    const { acknowledged, delivered } = this.counts;
    const hasMoved = () => this.counts.acknowledged > acknowledged && this.counts.delivered > delivered;
    return until(hasMoved, () => this.#failure, 'the SDK clients make no progress');
  }

  /** Resolves once every partition has acknowledged a message that was sent after this call. */
  everyPartitionMoves() {
    const first = this.#sends.size;
    const stuck = () =>
      [...this.#witnesses].flatMap(([topic, all]) =>
        all.flatMap((witness, id) =>
          this.#newestAcknowledged.get(witness) >= first ? [] : `${topic}/${id}`,
        ),
      );
    return until(
      () => stuck().length === 0,
      () => this.#failure,
      () => `${stuck().join(', ')} took no message`,
    );
  }

  /** What is known to be wrong before the end, in a history that never goes back. The gravest comes first. */
  get faults() {
    return ['contradictions', 'faults'].flatMap((kind) =>
      [...this.#witnesses].flatMap(([topic, all]) =>
        all.flatMap((witness, id) => witness[kind].map((fault) => `${stream}/${topic}/${id}: ${fault}`)),
      ),
    );
  }

  /** A power cut may have taken the messages in `bytes`, though none that a persisted topic had acknowledged. */
  cut(bytes) {
    for (const [value] of bytes.toString('latin1').matchAll(/<\d+>/g)) {
      const send = this.#sends.get(value);
      if (send?.topic === 'replicated') send.mayBeLost = true;
    }
  }

  /** Call it as a backup begins. */
  backingUp() {
    this.#sinceBackup = this.#sinceBackup.filter(({ outcome }) => outcome === 'pending');
  }

  restored() {
    for (const send of this.#sinceBackup) if (send.outcome !== 'pending') send.mayBeLost = true;
  }

  /** Lets the readers catch up, reads everything once more, and returns what is wrong. */
  async finish() {
    this.#isProducing = false;
    await Promise.all(this.#producing);
    const faults = [];
    for (const [topic, witnesses] of this.#witnesses) {
      for (const [partitionId, witness] of witnesses.entries()) {
        const stored = await readWhole(this.#clients[0], { stream, topic, partitionId }, String);
        const hasCaughtUp = () => witness.lacking(stored.length - 1, stored.at(-1)).length === 0;
        // The check names whoever does not.
        await until(hasCaughtUp, () => this.#failure, 'late').catch(() => {});
        if (this.#failure) throw this.#failure;
        const found = [...witness.check(stored), ...(this.#site ? [] : witness.undone(stored))];
        faults.push(...found.map((fault) => `${stream}/${topic}/${partitionId}: ${fault}`));
      }
    }
    return faults;
  }

  async stop() {
    this.#isProducing = false;
    this.#stopping.abort();
    await Promise.allSettled(this.#clients.map((client) => client.close({ timeoutMs: 2000 })));
    await Promise.all([...this.#producing, ...this.#reading]);
  }

  #watched(work) {
    return work.catch((error) => {
      if (!this.#stopping.signal.aborted) this.#failure ??= error;
    });
  }

  async #produce(producer, topic) {
    const unanswered = new Set();
    while (this.#isProducing) {
      for (let left = this.#random.below(5); left > 0 && unanswered.size < MAX_UNANSWERED; left--) {
        const answered = this.#send(producer, topic).then(() => unanswered.delete(answered));
        unanswered.add(answered);
      }
      await sleep(this.#random.below(this.#site ? 50 : 200));
    }
    await Promise.all(unanswered);
  }

  async #send(producer, topic) {
    const partitionId = this.#random.below(PARTITION_COUNT);
    const number = this.#sends.size;
    const value = `<${number}>`;
    const witness = this.#witnesses.get(topic)[partitionId];
    const send = { producer, topic, outcome: 'pending', mayBeLost: false };
    this.#sends.set(value, send);
    this.#sinceBackup.push(send);
    witness.sends.set(value, send);
    try {
      const { offset } = await producer.send(value, { partitionId });
      Object.assign(send, { outcome: 'acknowledged', offset, run: this.#site?.readyCount });
      witness.shown(offset, value, 'acknowledged');
      this.#newestAcknowledged.set(witness, number);
      this.counts.acknowledged += 1;
    } catch (error) {
      send.outcome = error.outcomeUnknown ? 'unknown' : 'refused';
      if (error.outcomeUnknown) this.counts.unknown += 1;
      // A single send does not outwait the loss of two nodes.
      const isExcused = producer.isByCommand && error.code === 'tooFewCopies';
      if (!this.#site && !isExcused) witness.faults.push(`the send of ${value} failed: ${error.message}`);
    }
  }

  async #openConsumer(client, topic, reader, options) {
    const views = this.#witnesses.get(topic).map((witness) => witness.follow(reader, 'group' in options));
    const consumer = await client.consumer({
      ...options,
      stream,
      topic,
      codec,
      signal: AbortSignal.any([this.#stopping.signal]),
      onRewound: ({ partitionId, fromOffset, toOffset }) => {
        if (!this.#site)
          this.#witnesses
            .get(topic)
            [partitionId].faults.push(`${reader} was rewound from ${fromOffset} to ${toOffset}`);
        this.counts.rewinds += 1;
        views[partitionId].rewound(toOffset);
      },
      onSkipped(jump) {
        throw new Error(`Nothing is deleted, but ${reader} skipped ${JSON.stringify(jump)} of ${topic}.`);
      },
    });
    return { consumer, views };
  }

  /** Those that store offsets start again now and then, and so depend on what they stored. */
  async #read(first, reopen, { group, name, commit }) {
    const random = this.#random;
    for (let { consumer, views } = first; ; { consumer, views } = await reopen()) {
      for await (const message of consumer) {
        const { partitionId, offset, value } = message;
        views[partitionId].delivered(offset, value);
        this.counts.delivered += 1;
        // A reader that is far behind must catch up, or no cut would find it at the tail.
        if (this.#sends.size - Number(value.slice(1, -1)) > RECENT_SENDS) continue;
        // Long enough for the broker to die and come back.
        if (random.chance(0.003)) await sleep(random.below(1500));
        if (commit === 'manual' && random.chance(0.1)) void commitLate(consumer, message, random.below(1500));
        if ((group ?? name) && random.chance(0.002)) consumer.stop();
      }
      if (this.#stopping.signal.aborted) return;
    }
  }
}

/** A producer of single sends, which a cluster's client makes idempotent by itself. */
function byCommand(client, topic) {
  return {
    isByCommand: true,
    async send(value, { partitionId }) {
      return { offset: (await client.send({ stream, topic, partitionId }, [value])).firstOffset };
    },
  };
}

/** It may well fail: by then the partition or the connection is often gone. */
async function commitLate(consumer, message, delayMs) {
  await sleep(delayMs);
  await consumer.commit(message).catch(() => {});
}
