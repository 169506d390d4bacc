import assert from 'node:assert';

export const MAX_BATCH_COUNT = 4;

/** All that the clients of one partition have been told, and so what must still be true after a restart. */
export class Ledger {
  /** Serial numbers by offset, from receipts and from reads. */
  serials = [];
  /** The log reaches at least this far after a kill, and after a power cut. */
  writtenEnd = 0;
  syncedEnd = 0;
  /** Messages up to this serial number were sent before a purge. */
  purgedSerial = 0;
  /** Purges under way. */
  purgeCount = 0;
  /** From a truncation's call until the log has been read again: `{ offset, isDone }`. */
  cut = undefined;
  /** By serial number: `{ serial, bytes, mayDouble, isResent, port }`. */
  sent = new Map();
  /** One consumer's commits, and the first of them that a kill and a power cut may each leave standing. */
  #commits = { history: [undefined], written: 0, synced: 0 };

  constructor(spec, isCapped) {
    this.spec = spec;
    this.settings = spec.settings;
    this.isCapped = isCapped;
  }

  get hasRetention() {
    return this.settings.expiryMs < Infinity || this.isCapped;
  }

  acknowledged(offset, serial) {
    this.#learn(offset, serial, 'a receipt names another message');
    if (this.settings.persistMessages) this.synced(offset + 1);
  }

  read(offset, serial) {
    if (!this.sent.has(serial)) this.#fail(`a reader got message ${serial}, which nobody sent here`);
    this.#learn(offset, serial, 'a reader and a receipt or an earlier reader disagree');
  }

  synced(end) {
    this.syncedEnd = Math.max(this.syncedEnd, end);
  }

  /** Only retention or a purge may make a reader miss these. */
  checkRemoved(from, to) {
    if (this.hasRetention) return;
    for (let offset = from; offset < to; offset++) {
      if (this.serials[offset] > this.purgedSerial) this.#fail(`lost: offset ${offset} was skipped`);
    }
  }

  /** Returns what to call once it is acknowledged. */
  committing(offset) {
    const commits = this.#commits;
    const index = commits.history.push(offset) - 1;
    return () => {
      commits.written = Math.max(commits.written, index);
      if (this.settings.persistOffsets) commits.synced = Math.max(commits.synced, index);
    };
  }

  /** Returns the check of the answer. Calls take effect in order, so it is the last commit unless that failed. */
  askingForOffset() {
    const commits = this.#commits;
    const { length } = commits.history;
    const oldest = commits.written;
    return (offset) => {
      const first = commits.written === length - 1 ? length - 1 : oldest;
      this.#checkCommit(offset, commits.history.slice(first, length));
    };
  }

  powerCut() {
    this.writtenEnd = this.syncedEnd;
    this.#commits.written = this.#commits.synced;
  }

  /** Checks the whole log as a new process has it, and goes on from there. */
  recovered(firstOffset, serials, storedOffset) {
    const end = firstOffset + serials.length;
    if (this.cut) {
      // The rest of the batch that holds the offset goes too.
      this.writtenEnd = Math.min(this.writtenEnd, this.cut.offset - (MAX_BATCH_COUNT - 1));
      this.syncedEnd = Math.min(this.syncedEnd, end);
      if (this.cut.isDone && end > this.cut.offset)
        this.#fail(`messages from ${this.cut.offset} were cut, and are back`);
      this.cut = undefined;
    }
    if (end < this.writtenEnd)
      this.#fail(`lost: the log ends at ${end}, and ${this.writtenEnd} was promised`);
    this.checkRemoved(0, firstOffset);
    this.serials.length = end;
    this.writtenEnd = end;
    const seen = new Set();
    const newestByPort = [];
    for (const [index, serial] of serials.entries()) {
      this.read(firstOffset + index, serial);
      const { mayDouble, isResent, port } = this.sent.get(serial);
      if (seen.has(serial) && !mayDouble) this.#fail(`message ${serial} is stored twice`);
      seen.add(serial);
      if (isResent) continue;
      const newest = newestByPort[port] ?? 0;
      if (serial < newest) this.#fail(`message ${serial} was overtaken by ${newest}`);
      newestByPort[port] = serial;
    }
    const commits = this.#commits;
    commits.history = commits.history.map((old) => (old >= end ? lastBelow(end) : old));
    this.#checkCommit(storedOffset, commits.history.slice(commits.written));
    commits.written = commits.history.push(storedOffset) - 1;
  }

  #checkCommit(offset, allowed) {
    if (allowed.includes(offset) || (offset === undefined && this.purgedSerial > 0)) return;
    this.#fail(`the consumer is at ${offset}, not one of ${allowed.map(String)}`);
  }

  #learn(offset, serial, complaint) {
    const known = this.serials[offset] ?? serial;
    if (known !== serial) this.#fail(`${complaint}: offset ${offset} is message ${known} and ${serial}`);
    this.serials[offset] = serial;
    this.writtenEnd = Math.max(this.writtenEnd, offset + 1);
  }

  #fail(complaint) {
    assert.fail(`partition ${this.spec.partitionId}: ${complaint}`);
  }
}

function lastBelow(end) {
  return end === 0 ? undefined : end - 1;
}
