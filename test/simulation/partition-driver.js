import assert from 'node:assert';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { appendEntries, readEntries } from '../../dist/log/entries.js';
import { agreedEnd, QUOTED_EPOCHS } from '../../dist/protocol/epochs.js';
import { CONSUMER_KEYS } from './partition-model.js';

const kernel = new PrivateKernel();
const EVERYTHING = { count: Infinity, maxBytes: Infinity };

/** Does random things to one open partition, and tells its model what was promised. */
export class PartitionDriver {
  #life;
  #random;
  #stored;
  #model;
  /** A kill may have left the removals below it unsynced, and nobody was told that they were done. */
  #firstOffsetAtOpen;
  #readers = [];

  constructor(life, stored, model) {
    this.#life = life;
    this.#random = life.random;
    this.#stored = stored;
    this.#model = model;
    this.#firstOffsetAtOpen = stored.log.firstOffset;
  }

  checkRecovery() {
    const { log, offsets } = this.#stored;
    const entries = [];
    for (let offset = log.firstOffset; offset < log.nextOffset; offset = entries.at(-1).offset + 1) {
      entries.push(...readEntries(log, kernel, offset, EVERYTHING));
    }
    const { firstOffset, nextOffset } = log;
    this.#model.recovered({
      firstOffset,
      nextOffset,
      entries,
      offsets: CONSUMER_KEYS.map((key) => offsets.get(key)),
    });
    this.#checkReaders();
    if (entries.length === 0) return;
    const { timestamp } = this.#random.pick(entries);
    assert.equal(log.offsetAt(timestamp), entries.find((entry) => entry.timestamp >= timestamp).offset);
  }

  /** Readers that outlived the last process. Some stay away for several. */
  #checkReaders() {
    const { log } = this.#stored;
    const { messages } = this.#model;
    for (const reader of this.#model.readers) {
      if (this.#random.chance(0.3)) continue;
      reader.seen.length = Math.min(reader.seen.length, agreedEnd(reader.known, log.epochs.all));
      assert(reader.seen.length <= log.nextOffset, 'skipped: a reader stands past the end of the log');
      const kept = reader.seen.findIndex((payload, offset) => payload !== messages[offset]);
      assert(kept < 0, `skipped: a reader takes another message for the one at offset ${kept}`);
      reader.known = log.epochs.all.slice(-QUOTED_EPOCHS);
      this.#readers.push(reader);
    }
  }

  act() {
    for (const reader of this.#readers) if (this.#random.chance(0.2)) reader.seen = [...this.#model.messages];
    if (this.#random.chance(0.004)) return this.#truncate();
    const roll = this.#random.below(100);
    if (roll < 30) return this.append();
    if (roll < 45) return this.appendPersisted();
    if (roll < 52) return this.#syncLog();
    if (roll < 68) return this.#commit();
    if (roll < 74) return this.#syncOffsets();
    if (roll < 86) return this.#read();
    if (roll < 90) return this.#stored.log.roll();
    if (roll < 94) return this.#remove(this.#stored.log.deleteSegments(this.#random.below(3)));
    if (roll < 98) return this.#enforceRetention();
    return this.#purge();
  }

  append() {
    const { disk } = this.#life;
    const some = (make) => Array.from({ length: 1 + this.#random.below(3) }, make);
    const batches = some(() => some(() => this.#life.newPayload()));
    const { faultCount } = disk;
    try {
      appendEntries(this.#stored.log, kernel, batches);
    } catch (error) {
      // A refusal leaves nothing behind, unless a second fault stopped it from being undone.
      if (disk.isDead || disk.faultCount > faultCount + 1) this.#model.doubtful.push(batches.flat());
      throw error;
    }
    this.#model.appended(batches.flat());
  }

  appendPersisted() {
    this.append();
    return this.#syncLog();
  }

  /** A clean stop promises everything. */
  async close() {
    const end = this.#model.messages.length;
    const synced = this.#model.syncingOffsets();
    await this.#life.acknowledged(this.#stored.close());
    this.#model.syncedEnd = end;
    synced();
  }

  async #syncLog() {
    const end = this.#model.messages.length;
    await this.#life.acknowledged(this.#stored.log.sync());
    this.#model.syncedEnd = Math.max(this.#model.syncedEnd, end);
  }

  #commit() {
    const { log, offsets } = this.#stored;
    const key = this.#random.pick(CONSUMER_KEYS);
    const isDeletion = log.nextOffset === 0 || this.#random.chance(0.1);
    const offset = isDeletion ? undefined : Math.max(0, log.nextOffset - 1 - this.#random.below(4));
    const written = this.#model.committing(key, offset);
    if (isDeletion) offsets.delete(key);
    else offsets.set(key, offset);
    written();
  }

  async #syncOffsets() {
    const synced = this.#model.syncingOffsets();
    await this.#life.acknowledged(this.#stored.offsets.sync());
    synced();
  }

  #read() {
    const { log } = this.#stored;
    const offset = log.firstOffset + this.#random.below(log.nextOffset - log.firstOffset);
    const entries = readEntries(log, kernel, offset, { count: 1 + this.#random.below(8), maxBytes: 8192 });
    assert(entries.length > 0 || offset === log.nextOffset, `nothing at offset ${offset}`);
    for (const [at, entry] of entries.entries()) {
      assert(entry.payload.equals(this.#model.messages[offset + at]), `wrong message at ${offset + at}`);
    }
  }

  /** The partition then stays closed until the next start. */
  async #truncate() {
    const { log } = this.#stored;
    const cut = log.cutAt(log.firstOffset + this.#random.below(log.nextOffset - log.firstOffset));
    if (cut === undefined) return;
    this.#life.drivers.delete(this);
    const truncated = this.#model.truncating(cut.offset);
    const truncation = this.#stored.truncate(cut);
    this.#life.truncations.push(truncation);
    await this.#life.acknowledged(truncation);
    truncated();
  }

  #enforceRetention() {
    const expiryMs = this.#random.pick([Infinity, 5, 50]);
    const maxBytes = this.#random.pick([Infinity, 2000, 20_000]);
    return this.#remove(this.#stored.log.enforceRetention({ expiryMs, maxBytes }));
  }

  async #purge() {
    const cleared = this.#model.clearingOffsets();
    const end = this.#model.messages.length;
    this.#model.removableBelow = Math.max(this.#model.removableBelow, end);
    await this.#remove(this.#stored.purge());
    this.#model.removedBelow = Math.max(this.#model.removedBelow, end);
    cleared();
  }

  async #remove(removal) {
    const { firstOffset } = this.#stored.log;
    this.#model.removableBelow = Math.max(this.#model.removableBelow, firstOffset);
    const isNew = firstOffset > this.#firstOffsetAtOpen;
    await this.#life.acknowledged(removal);
    if (isNew) this.#model.removedBelow = Math.max(this.#model.removedBelow, firstOffset);
  }
}
