import assert from 'node:assert';

/** Every message that one partition has ever held, and so what a reader of its compacted log must find. */
export class KeyedLedger {
  /** By offset. Compaction removes nothing here. */
  history = [];
  /** By serial number: `{ serial, bytes, key, isTombstone, sentAtMs, mayDouble }`. */
  sent = new Map();
  /** The log reaches at least this far after a kill, and after a power cut. */
  writtenEnd = 0;
  syncedEnd = 0;
  /** A compaction that was asked for when the log reached this far has returned. */
  compactedEnd = 0;
  /** Retention had hidden what lay below it from that compaction, and a crash may bring it back. */
  compactedFrom = 0;
  tableCount = 0;

  constructor(spec) {
    this.spec = spec;
  }

  get settings() {
    return this.spec.settings;
  }

  get hasRetention() {
    return this.settings.compaction?.deletes === true;
  }

  /**
   * A message can be stored and compacted away before any client hears of it, and what it superseded goes rightly.
   * So the ledger also learns what the disk is asked to sync.
   */
  stored(firstOffset, messages) {
    for (const [index, message] of messages.entries()) this.history[firstOffset + index] ??= message;
  }

  acknowledged(offset, message) {
    this.#learn(offset, message);
    if (this.settings.persistMessages) this.synced(offset + 1);
  }

  read({ offset, serial, key, isTombstone }) {
    const message = this.sent.get(serial);
    if (message === undefined) this.fail(`a reader got message ${serial}, which nobody sent here`);
    if (key !== message.key || isTombstone !== message.isTombstone)
      this.fail(`message ${serial} was read with another key, or as another kind`);
    this.#learn(offset, message);
  }

  synced(end) {
    this.syncedEnd = Math.max(this.syncedEnd, end);
  }

  powerCut() {
    this.writtenEnd = this.syncedEnd;
  }

  /** A new process has a log that ends here. */
  recovered(end) {
    if (end < this.writtenEnd) this.fail(`lost: the log ends at ${end}, and ${this.writtenEnd} was promised`);
    this.history.length = end;
    this.writtenEnd = end;
  }

  checkOnceEach() {
    const seen = new Set();
    for (const message of this.history) {
      if (message && seen.has(message) && !message.mayDouble)
        this.fail(`message ${message.serial} is stored twice`);
      seen.add(message);
    }
  }

  /**
   * Judges a reader that went from offset 0 to `end`, and got the messages at `offsets`. It took `tookMs`, up to
   * `nowMs`, and began when `compactedEnd` was as given.
   */
  checkTable({ offsets, firstOffset, end, tookMs, nowMs, compactedEnd }) {
    const { minAgeMs = Infinity, tombstoneMs = Infinity } = this.settings.compaction ?? {};
    if (firstOffset > 0 && !this.hasRetention) this.fail(`lost: the log starts at ${firstOffset}`);
    this.tableCount += 1;
    const got = new Set(offsets);
    /** By key: the offsets of its last message, and of the one after that which is being looked at. */
    const lasts = new Map();
    const nexts = new Map();
    const shown = new Set();
    for (let offset = end - 1; offset >= firstOffset; offset--) {
      const message = this.history[offset];
      if (message === undefined) this.fail(`lost: offset ${offset} was skipped, and never synced`);
      const { key, isTombstone, sentAtMs } = message;
      if (key !== undefined && !lasts.has(key)) lasts.set(key, offset);
      const last = lasts.get(key) ?? offset;
      if (got.has(offset)) {
        if (offset >= this.compactedFrom && nexts.get(key) < compactedEnd)
          this.fail(`offset ${offset} is superseded, and outlived a compaction`);
        // A reader that is slower than tombstones are kept may have missed one.
        if (!shown.has(key) && last > offset && !isTombstone && !(tookMs > tombstoneMs))
          this.fail(`the deleted key ${key} came back, with offset ${offset}`);
        shown.add(key);
      } else if (last === offset && !isTombstone) {
        this.fail(`lost: offset ${offset}, the last value of key ${key}`);
      } else if (nowMs - sentAtMs < Math.max(minAgeMs, last === offset ? tombstoneMs : 0)) {
        this.fail(`offset ${offset} went too young`);
      }
      if (key !== undefined) nexts.set(key, offset);
    }
  }

  /**
   * Judges what a restore would bring back: the messages at `offsets`, of a log that ends at `end`. One may be missing
   * for a successor that is not archived yet, unless it was among `formerOffsets`, those of the manifest before.
   */
  checkArchived(offsets, end, formerOffsets = []) {
    const lasts = new Map(this.history.slice(0, end).map((message, offset) => [message?.key, offset]));
    const table = new Map(offsets.map((offset) => [this.history[offset].key, offset]));
    const isDeleted = (key) => this.history[lasts.get(key)].isTombstone;
    for (const [key, offset] of table) {
      const deletedAt = this.history.findIndex(
        (later, at) => at > offset && later?.key === key && later.isTombstone,
      );
      if (!this.history[offset].isTombstone && deletedAt >= 0 && deletedAt < end)
        this.fail(`the deleted key ${key} comes back from the archive, with offset ${offset}`);
    }
    for (const offset of formerOffsets) {
      const { key } = this.history[offset];
      const isKept = key === undefined ? offsets.includes(offset) : table.get(key) >= offset;
      if (offset >= end || !(isKept || isDeleted(key))) this.fail(`lost: the archive had offset ${offset}`);
    }
  }

  fail(complaint) {
    assert.fail(`partition ${this.spec.partitionId}: ${complaint}`);
  }

  #learn(offset, message) {
    const known = this.history[offset] ?? message;
    if (known !== message) this.fail(`offset ${offset} is message ${known.serial} and ${message.serial}`);
    this.history[offset] = message;
    this.writtenEnd = Math.max(this.writtenEnd, offset + 1);
  }
}
