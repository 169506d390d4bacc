import assert from 'node:assert';
import { readU64, viewOf } from '../../../dist/base/integers.js';
import { RecordHeader } from '../../../dist/kernel/layouts.js';
import { isVersion2 } from '../../../dist/kernel/records.js';
import { FORMAT_FILE, FormatGate } from '../../../dist/log/format-gate.js';
import { outcomesOf } from '../../../dist/protocol/receipts.js';
import { CUTS_FOR_EACH_SEED } from '../world.js';
import { Host } from './host.js';
import { KeyedLedger } from './keyed-ledger.js';
import { Producers } from './producers.js';
import { TableReader } from './table-reader.js';

const MAX_ACTIONS = 14;
const SEGMENT = /\d\.(pending\.)?log$/;
/** The files that exist from the start of a segment's rewriting to the end of its swap. */
const REWRITE = /\.log\.tmp|\.rewrite/;
const FOR_EVER_MS = 86_400_000;

/**
 * A directory of format 1 whose topic becomes compacted, and so is upgraded. Clients set and delete keys, and build
 * tables while it is compacted. Each process is told to die a few calls into the upgrade or into a compaction.
 */
export class CompactionWorld extends Host {
  #producers = new Producers();
  /** By the number that each carries as its producer's time, which a record's header shows also when packed. */
  #batches = [undefined];
  #keyCount = this.random.pick([2, 5, 20]);
  /** Until a record of version 2 has been synced. */
  #isUpgrading = true;
  /** Of the process that is running. */
  #life;

  constructor(seed, options) {
    super(seed, options);
    const { random } = this;
    Object.assign(this.counts, { cutsInUpgrade: 0, cutsInCompaction: 0, cutsInRewrite: 0, tables: 0 });
    this.ledgers = Array.from({ length: random.pick([1, 1, 2]) }, (_, partitionId) => {
      const settings = {
        segmentBytes: random.pick([500, 2000, 20_000]),
        persistMessages: random.chance(0.5),
        persistOffsets: false,
        expiryMs: Infinity,
        deduplicate: false,
        compress: this.packs && random.chance(0.5),
      };
      return new KeyedLedger({ streamId: 0, topicId: 0, partitionId, incarnation: 1, settings });
    });
  }

  /** Throws the first broken promise. */
  async run() {
    await this.#live(0.2);
    for (const { spec } of this.ledgers) spec.settings = { ...spec.settings, ...this.#compactedSettings() };
    while (this.counts.cuts < CUTS_FOR_EACH_SEED) await this.#live(0.9);
    const process = this.#start();
    await this.#audit(process);
    process.throwFinding();
    assert(process.isAudited, 'a partition does not open on a sound disk');
    await this.hooks.settling?.(process);
    for (const ledger of this.ledgers) this.#compact(process, ledger);
    await process.answerAll();
    await this.#audit(process);
    await this.hooks.settling?.(process);
    process.throwFinding();
    return this.counts;
  }

  #compactedSettings() {
    const { random } = this;
    const compaction = {
      minAgeMs: random.pick([0, 0, 0, 300]),
      tombstoneMs: random.pick([0, 0, 0, 300, FOR_EVER_MS]),
      deletes: random.chance(0.3),
    };
    return { compaction, requiresKeys: true };
  }

  get #isCompacted() {
    return this.ledgers[0].settings.compaction !== undefined;
  }

  async #live(cutChance) {
    const { random, counts } = this;
    const process = this.#start();
    const { disk } = process;
    const faultChance = disk.troubleStart({ dyingChance: 0.05, failingChance: 0.1 });
    await this.#audit(process);
    if (process.isAudited) {
      disk.faultChance = random.chance(0.5) ? faultChance : 0;
      await this.#work(process);
    }
    const isInRewrite = [...this.medium.filePaths()].some((path) => REWRITE.test(path));
    const { compactionCount, hasRaised } = this.#life;
    if (await this.end(process, cutChance)) {
      if (hasRaised && this.#isUpgrading) counts.cutsInUpgrade += 1;
      else if (isInRewrite || compactionCount > 0) {
        counts.cutsInCompaction += 1;
        if (isInRewrite) counts.cutsInRewrite += 1;
      }
    }
    counts.tables = this.ledgers.reduce((sum, { tableCount }) => sum + tableCount, 0);
    this.#checkFormat();
    await this.hooks.ended?.(this);
  }

  #start() {
    const life = { compactionCount: 0, hasRaised: false, deathAt: undefined, readers: [] };
    this.#life = life;
    const process = this.start();
    const { disk } = process;
    disk.onCall = (path) => {
      life.hasRaised ||= path.startsWith(`/${FORMAT_FILE}`);
      if (life.deathAt?.path.test(path)) [disk.callsLeft, life.deathAt] = [life.deathAt.callsLeft, undefined];
    };
    disk.onSync = (path, content) => SEGMENT.test(path) && this.#learnFrom(content, process.isAudited);
    return process;
  }

  #learnFrom(content, isAudited) {
    for (const { view, at } of recordsOf(content)) {
      if (isVersion2(view, at)) this.#isUpgrading = false;
      const batch = this.#batches[readU64(view, at + RecordHeader.originTimestampAt)];
      // Before the audit, the file may still end in what recovery will cut off.
      if (isAudited) batch?.ledger.stored(readU64(view, at + RecordHeader.firstOffsetAt), batch.messages);
    }
  }

  /** A release of format 1 would cut off as damage what it does not know. */
  #checkFormat() {
    if (this.medium.read(FORMAT_FILE).toString() === '2\n') return;
    assert.equal(this.medium.read(FORMAT_FILE).toString(), '1\n');
    for (const path of this.medium.filePaths()) {
      const records = SEGMENT.test(path) ? [...recordsOf(this.medium.read(path))] : [];
      if (path.endsWith('.rewrite') || records.some(({ view, at }) => isVersion2(view, at)))
        assert.fail(`${path} is of format 2, in a directory of format 1`);
    }
  }

  async #work(process) {
    const { random } = this;
    const { disk, machine } = process;
    const life = this.#life;
    if (this.#isUpgrading && this.#isCompacted) {
      if (random.chance(0.85)) life.deathAt = { path: /galgo-format/, callsLeft: random.below(8) };
      if (random.chance(0.3)) raiseFormat(disk);
    }
    for (let left = 2 + random.below(MAX_ACTIONS); left > 0 && process.isAlive; left--) {
      this.#act(process);
      this.hooks.act?.(process);
      for (let steps = random.below(8); steps > 0 && (await machine.step()); steps--);
    }
    if (!this.#isCompacted) return process.answerAll();

    if (random.chance(0.8))
      life.deathAt ??= { path: REWRITE, callsLeft: random.below(random.pick([12, 40])) };
    else disk.callsLeft = Math.min(disk.callsLeft, random.below(150));
    for (let left = 3; left > 0 && process.isAlive; left--) {
      for (const ledger of this.ledgers) this.#compact(process, ledger);
      for (let acts = random.below(6); acts > 0 && life.compactionCount > 0 && process.isAlive; acts--) {
        for (let steps = random.below(20); steps > 0 && (await machine.step()); steps--);
        this.#act(process);
        this.hooks.act?.(process);
      }
      await process.answerAll();
      for (const reader of life.readers) reader.step(1000);
      if (process.isAlive) this.#send(process, this.#newBatch(process, random.pick(this.ledgers)));
    }
  }

  #act(process) {
    const { random } = this;
    const { disk, machine } = process;
    const { readers } = this.#life;
    const ledger = random.pick(this.ledgers);
    const partition = this.#partitionOf(process, ledger);
    const roll = random.below(100);
    if (random.chance(0.003)) disk.freeBytes = random.below(2000);
    if (random.chance(0.1)) disk.freeBytes = Infinity;
    if (random.chance(0.05)) machine.nowMs += random.below(1500);
    if (roll < 55) this.#send(process, this.#newBatch(process, ledger));
    else if (roll < 65) {
      const batch = random.pick(this.#batches.slice(-10));
      if (batch?.producer) this.#send(process, batch);
    } else if (roll < 69) {
      if (this.#isCompacted) this.#compact(process, ledger);
    } else if (roll < 72) {
      const end = ledger.writtenEnd;
      process.await('flush', partition.flush(), () => ledger.synced(end));
    } else if (roll < 76) {
      if (ledger.hasRetention) process.await('shrink', partition.shrinkTo(1500));
    } else if (roll < 84 || readers.length === 0) readers.push(this.#newReader(process, ledger));
    if (roll >= 76) random.pick(readers).step(random.pick([1, 3, 10, 1000]));
  }

  #newBatch(process, ledger) {
    const { random } = this;
    const messages = Array.from({ length: 1 + random.below(4) }, () => {
      const isTombstone = this.#isCompacted && random.chance(0.25);
      const message = {
        serial: ++this.counts.messages,
        bytes: isTombstone ? 0 : 1 + random.below(random.chance(0.05) ? 3000 : 100),
        key: this.#isCompacted ? keyOf(random.below(this.#keyCount)) : undefined,
        isTombstone,
        sentAtMs: this.elapsedMs + process.machine.nowMs,
      };
      ledger.sent.set(message.serial, message);
      return message;
    });
    const producer = random.chance(0.4) ? this.#producers.next(ledger, messages.length) : undefined;
    const batch = { ledger, messages, producer, number: this.#batches.length };
    this.#batches.push(batch);
    return batch;
  }

  #send(process, { ledger, messages, producer, number }) {
    const { arena } = process;
    const sent = arena.write(messages, producer, number);
    const acknowledged = (receipt) => {
      const outcomeOf = outcomesOf(typeof receipt === 'number' ? { firstOffset: receipt } : receipt);
      arena.free(sent);
      for (const [index, message] of messages.entries())
        ledger.acknowledged(outcomeOf(index).offset, message);
    };
    const refused = ({ code }) => {
      arena.free(sent);
      const lacksKey = this.#isCompacted && messages[0].key === undefined;
      return (lacksKey && code === 'keyRequired') || this.#producers.wasRefused(ledger, producer, code);
    };
    const what = messages.map(
      ({ serial, key, isTombstone }) => `${serial}${isTombstone ? '-' : '='}${key?.slice(0, 6)}`,
    );
    const name = `partition ${ledger.spec.partitionId}: send ${what}${producer ? ` as ${producer.id}:${producer.sequence}` : ''}`;
    this.#partitionOf(process, ledger).append(sent, 1, process.call(name, acknowledged, refused));
  }

  #compact(process, ledger) {
    const life = this.#life;
    const end = ledger.settings.compaction.minAgeMs === 0 ? ledger.writtenEnd : 0;
    const ended = () => {
      life.compactionCount -= 1;
    };
    const compacted = () => {
      ended();
      ledger.compactedEnd = Math.max(ledger.compactedEnd, end);
      ledger.compactedFrom = Math.max(ledger.compactedFrom, process.partitions[partitionId].firstOffset);
    };
    life.compactionCount += 1;
    const { partitionId } = ledger.spec;
    process.await(
      `partition ${partitionId}: compact`,
      process.partitions[partitionId].compact(),
      compacted,
      ended,
    );
  }

  #newReader(process, ledger) {
    const { elapsedMs } = this;
    return new TableReader(
      process,
      ledger,
      this.#partitionOf(process, ledger),
      () => elapsedMs + process.machine.nowMs,
    );
  }

  #partitionOf(process, ledger) {
    return this.random.pick(process.partitionsByPort)[ledger.spec.partitionId];
  }

  /** Builds each partition's table before anything is written. */
  async #audit(process) {
    if (!(await process.openSoundly())) return;
    // One that met a fault as it opened stays closed.
    if ((await Promise.all(process.partitions.map(({ opened }) => opened))).includes(undefined)) return;
    const readers = this.ledgers.map((ledger) => {
      ledger.recovered(process.partitions[ledger.spec.partitionId].nextOffset);
      return this.#newReader(process, ledger);
    });
    for (const reader of readers) reader.readAll();
    await process.answerAll();
    process.isAudited = process.isAlive && readers.every(({ isDone }) => isDone);
    if (!process.isAudited) return;
    for (const [index, ledger] of this.ledgers.entries()) {
      const partition = process.partitions[index];
      const checkCount = (offset, count) => {
        const { length } = readers[index].offsets.filter((held) => held >= offset);
        if (count !== length)
          ledger.fail(`it counts ${count} messages from offset ${offset}, and holds ${length}`);
      };
      const offset = this.random.below(ledger.writtenEnd);
      // After a start it is too high while a lost index is being rebuilt, which may take a second try.
      await process.machine.runUntil(() => partition.messageCount === readers[index].offsets.length, 1200);
      checkCount(0, partition.messageCount);
      process.await('count', Promise.resolve(partition.countFrom(offset)), (count) =>
        checkCount(offset, count),
      );
      ledger.checkOnceEach();
    }
    await process.answerAll();
  }
}

/** Some are long, and one begins as another does. */
function keyOf(number) {
  return `k${number}`.padEnd(number % 4 === 3 ? 300 : 0, '.');
}

/** As a broker does once its ports are open. */
function raiseFormat(disk) {
  try {
    new FormatGate(disk, '/').raise();
  } catch (error) {
    if (!disk.isDead && disk.faultCount === 0) throw error;
  }
}

/** As far as a file's records follow one another, whole. */
function* recordsOf(bytes) {
  const view = viewOf(bytes);
  for (let at = 0; at + RecordHeader.sizeBytes <= bytes.length; ) {
    const recordBytes = view.getUint32(at + RecordHeader.recordBytesAt, true);
    const isInPlace = view.getUint32(at + RecordHeader.positionAt, true) === at;
    if (!isInPlace || recordBytes < RecordHeader.sizeBytes || at + recordBytes > bytes.length) return;
    yield { view, at };
    at += recordBytes;
  }
}
