import assert from 'node:assert';
import { CUTS_FOR_EACH_SEED } from '../world.js';
import { serialsOf } from './batches.js';
import { Client, COMMITTING_KEY, queryAt } from './client.js';
import { Follower } from './follower.js';
import { Host, SMALL_TABLE_BYTES, START_MICROSECONDS } from './host.js';
import { Ledger, MAX_BATCH_COUNT } from './ledger.js';
import { Producers } from './producers.js';

const MAX_ACTIONS = 40;
const CLIENT_COUNT = 4;
const EVERYTHING = { count: 1000, maxBytes: 1 << 20, waitMs: 0, minCount: 0 };

/** Clients send, read, commit and purge without keys, and some processes end by a clean stop. */
export class ShardWorld extends Host {
  producers = new Producers();
  #clientCount = 0;
  #hasKafka;
  /** By ledger: its newest batches. */
  #batches = new Map();

  constructor(seed, options) {
    super(seed, options);
    const { random, packs } = this;
    this.#hasKafka = options?.kafka === true;
    this.ledgers = Array.from({ length: 2 + random.below(3) }, (_, partitionId) => {
      const settings = {
        segmentBytes: random.pick([2000, 20_000, 200_000]),
        persistMessages: random.chance(0.5),
        persistOffsets: random.chance(0.5),
        expiryMs: random.pick([Infinity, Infinity, Infinity, 10_000]),
        deduplicate: random.chance(0.3),
        compress: packs && random.chance(0.5),
      };
      return new Ledger(
        { streamId: 0, topicId: 0, partitionId, incarnation: 1, settings },
        random.chance(0.3),
      );
    });
    this.followers = this.ledgers.map((ledger) => [
      new Follower(ledger, 4, false),
      new Follower(ledger, 5, true),
    ]);
  }

  /** Throws the first broken promise. */
  async run() {
    while (this.counts.cuts < CUTS_FOR_EACH_SEED) await this.#live();
    const process = this.#start();
    await this.#audit(process);
    process.throwFinding();
    assert(process.isAudited, 'a partition does not open on a sound disk');
    for (const follower of this.followers.flat()) follower.catchUp(process);
    await process.answerAll();
    process.throwFinding();
    for (const [index, { firstOffset }] of process.partitions.entries())
      for (const follower of this.followers[index]) follower.checkHandled(firstOffset);
    return this.counts;
  }

  newBatch(ledger) {
    const { random } = this;
    const messages = Array.from({ length: 1 + random.below(MAX_BATCH_COUNT) }, () => {
      const bytes = 1 + random.below(random.chance(0.1) ? 6000 : 200);
      const message = { serial: ++this.counts.messages, bytes, mayDouble: false, isResent: false };
      ledger.sent.set(message.serial, message);
      return message;
    });
    // Another port's send may pass a purge that was asked for before it.
    if (ledger.purgeCount > 0 && this.portCount > 1) ledger.purgedSerial = this.counts.messages + 0.5;
    const repeated = ledger.settings.deduplicate && random.chance(0.4) && this.oldBatch(ledger);
    if (repeated) messages[random.below(messages.length)] = random.pick(repeated.messages);
    const batch = {
      messages,
      producer: random.chance(0.3) ? this.producers.next(ledger, messages.length) : undefined,
    };
    // Kafka's messages have no ids to deduplicate by.
    batch.isKafkas =
      this.#hasKafka && !ledger.settings.deduplicate && (batch.producer?.id ?? messages[0].serial) % 3 > 0;
    if (batch.producer || ledger.settings.deduplicate)
      this.#batches.set(ledger, [...(this.#batches.get(ledger) ?? []).slice(-5), batch]);
    return batch;
  }

  /** One that may be sent again, whether or not it was stored. */
  oldBatch(ledger) {
    const batch = this.random.pick(this.#batches.get(ledger) ?? []);
    // A producer that was evicted cannot be told from a new one.
    const mayDouble = this.tableBytes === SMALL_TABLE_BYTES && !ledger.settings.deduplicate;
    for (const message of batch?.messages ?? []) Object.assign(message, { isResent: true, mayDouble });
    return batch;
  }

  /** In microseconds, up to the start of this process. */
  someTime() {
    return START_MICROSECONDS + this.random.below(this.elapsedMs * 1000);
  }

  async #live() {
    const { random } = this;
    const process = this.#start();
    const { disk } = process;
    const faultChance = disk.troubleStart({ dyingChance: 0.15, failingChance: 0.15 });
    await this.#audit(process);
    if (process.isAudited) {
      disk.faultChance = faultChance;
      disk.callsLeft = random.below(300);
      await this.#work(process);
    }
    await this.end(process, 0.8);
    for (const follower of this.followers.flat()) follower.disconnect(random);
    await this.hooks.ended?.(this);
  }

  async #work(process) {
    const { random } = this;
    const { disk, machine } = process;
    const newClient = () => new Client(this, process, ++this.#clientCount);
    const clients = Array.from({ length: CLIENT_COUNT }, newClient);
    for (let left = random.below(MAX_ACTIONS); left >= 0 && process.isAlive; left--) {
      if (random.chance(0.005)) disk.freeBytes = random.below(2000);
      if (random.chance(0.1)) disk.freeBytes = Infinity;
      if (random.chance(0.03)) machine.nowMs += random.below(1500);
      const index = random.below(CLIENT_COUNT);
      if (random.chance(0.03)) clients.splice(index, 1, newClient())[0].leave();
      else clients[index].act();
      if (random.chance(0.5)) random.pick(random.pick(this.followers)).act(process, random);
      if (random.chance(0.005) && !(await this.#truncate(process, clients))) return;
      this.hooks.act?.(process);
      for (let steps = random.below(6); steps > 0 && (await machine.step()); steps--);
    }
    if (!process.isAlive || random.chance(0.5)) return;

    for (const client of clients) client.readReplies();
    await process.answerAll((call) => call.mayWait?.());
    if (random.chance(0.6)) {
      for (const client of clients) client.leave();
      await process.answerAll();
      if (process.isAlive) await process.checkMemoryIsBack();
    }
    if (process.isAlive && random.chance(0.5)) await this.#stop(process, clients);
  }

  /** It meets all the calls that are under way. False if the process cannot go on. */
  async #truncate(process, clients) {
    const { disk } = process;
    await process.flushPorts();
    const index = this.random.below(this.ledgers.length);
    const partition = process.partitions[index];
    const cut = {
      offset: Math.max(partition.firstOffset, partition.nextOffset - this.random.below(6)),
      isDone: false,
    };
    const done = () => {
      cut.isDone = true;
    };
    this.ledgers[index].cut = cut;
    process.isTruncating = true;
    process.await(
      `cut partition ${index} at ${cut.offset}`,
      partition.truncate(cut.offset),
      done,
      ({ code }) => code === 'invalidOffset',
    );
    for (const follower of this.followers[index]) follower.disconnect(this.random);
    for (const client of clients) client.readReplies();
    await process.answerAll((call) => call.mayWait?.());
    const { faultChance, callsLeft } = disk;
    await this.#audit(process, [index]);
    Object.assign(disk, { faultChance, callsLeft });
    process.isTruncating = false;
    process.handedOut.clear();
    return process.isAudited;
  }

  /** A clean stop promises everything. */
  async #stop(process, clients) {
    for (const client of clients) client.leave();
    process.isStopping = true;
    process.await('stop', process.pool.stop(), () => {
      for (const ledger of this.ledgers) ledger.synced(ledger.writtenEnd);
      if (process.disk.faultCount === 0) assert.equal(process.disk.openCount, 0, 'files stay open');
    });
    await process.answerAll();
  }

  #start() {
    for (const ledger of this.ledgers) ledger.purgeCount = 0;
    return this.start();
  }

  /** Reads all that was recovered, before anything is written, and has the ledgers check it. */
  async #audit(process, indexes = [...this.ledgers.keys()]) {
    const mayWait = (call) => call.mayWait?.();
    if (!(await process.openSoundly(mayWait))) return;
    let auditedCount = 0;
    for (const index of indexes) {
      process.await(`audit of partition ${index}`, readWhole(process.partitions[index]), (found) => {
        this.ledgers[index].recovered(...found);
        auditedCount += 1;
      });
    }
    await process.answerAll(mayWait);
    process.isAudited = process.isAlive && auditedCount === indexes.length;
  }
}

async function readWhole(partition) {
  const stored = await partition.storedOffset(COMMITTING_KEY);
  let serials = [];
  let { firstOffset } = partition;
  while (firstOffset + serials.length < partition.nextOffset) {
    const offset = firstOffset + serials.length;
    const reply = await new Promise((succeed, fail) =>
      partition.poll(queryAt(0, offset), EVERYTHING, { succeed, fail }),
    );
    // Retention goes on meanwhile.
    if (reply.firstOffset > offset) [firstOffset, serials] = [reply.firstOffset, []];
    else assert(reply.count > 0, `a poll got none of the messages from ${offset}`);
    serials.push(...serialsOf(reply));
    reply.release();
  }
  return [firstOffset, serials, stored];
}
