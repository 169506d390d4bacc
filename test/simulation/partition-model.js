import assert from 'node:assert';

export const CONSUMER_KEYS = [0, 1, 2];

/** What a partition has promised, and so what a recovery may find. */
export class PartitionModel {
  /** Payloads by offset. */
  messages = [];
  /** Messages of appends whose outcome nobody learned. They would follow `messages`. */
  doubtful = [];
  /** The log reaches at least this far after a kill, and after a power cut. */
  writtenEnd = 0;
  syncedEnd = 0;
  /** Its first offset lies between these two. */
  removedBelow = 0;
  removableBelow = 0;
  /** Each has the payloads that it has read, by offset, and the epochs that it was told. */
  readers = [0, 1].map(() => ({ seen: [], known: [] }));
  /** Set from a truncation's start until a recovery has shown its outcome. */
  #cut;
  /** For each consumer, its commits from the last synced one on; those from `written` on may outlive a kill. */
  #commits = CONSUMER_KEYS.map(() => ({ history: [{ offset: undefined }], written: 0, synced: 0 }));

  appended(payloads) {
    // An older commit that came back now would hide these messages.
    for (const commits of this.#commits) {
      for (const commit of commits.history) {
        if (commit.offset >= this.messages.length) commit.offset = lastBelow(this.messages.length);
      }
    }
    this.messages.push(...payloads);
    this.writtenEnd = this.messages.length;
    this.doubtful = [];
  }

  /** Returns what to call once the commit has reached the operating system. */
  committing(key, offset) {
    const commits = this.#commits[key];
    const index = commits.history.push({ offset }) - 1;
    return () => {
      commits.written = Math.max(commits.written, index);
    };
  }

  /** Returns what to call once a purge that starts now has succeeded. */
  clearingOffsets() {
    const indexes = this.#commits.map(({ history }) => history.push({ offset: undefined }) - 1);
    return () => {
      for (const [key, commits] of this.#commits.entries()) {
        commits.written = Math.max(commits.written, indexes[key]);
        commits.synced = Math.max(commits.synced, indexes[key]);
      }
    };
  }

  /** Returns what to call once a sync of the offsets that starts now has succeeded. */
  syncingOffsets() {
    const covered = this.#commits.map(({ written }) => written);
    return () => {
      for (const [key, commits] of this.#commits.entries()) {
        commits.synced = Math.max(commits.synced, covered[key]);
      }
    };
  }

  /** Returns what to call once it has succeeded. */
  truncating(offset) {
    const cut = { offset, isDone: false };
    this.#cut = cut;
    return () => {
      cut.isDone = true;
    };
  }

  powerCut() {
    this.writtenEnd = this.syncedEnd;
    for (const commits of this.#commits) commits.written = commits.synced;
  }

  /** Checks what a recovery found, and goes on from it. */
  recovered({ firstOffset, nextOffset, entries, offsets }) {
    if (this.#cut?.isDone) assert.equal(nextOffset, this.#cut.offset, 'truncated messages are back');
    if (nextOffset === this.#cut?.offset) {
      this.writtenEnd = nextOffset;
      this.syncedEnd = Math.min(this.syncedEnd, nextOffset);
    }
    this.#cut = undefined;
    assert(nextOffset >= this.writtenEnd, `lost: the log ends at ${nextOffset}, not ${this.writtenEnd}`);
    assert(firstOffset <= this.removableBelow, `lost: the log starts at ${firstOffset}`);
    assert(firstOffset >= this.removedBelow, `deleted messages are back from ${firstOffset}`);
    assert.equal(entries.length, nextOffset - firstOffset, 'the log has a gap');
    const histories = [[], ...this.doubtful].map((more) => this.messages.concat(more));
    const history = histories.find(
      (messages) =>
        nextOffset <= messages.length &&
        entries.every(
          ({ offset, payload }, at) => offset === firstOffset + at && payload.equals(messages[offset]),
        ),
    );
    assert(history, 'a message was reordered, doubled or invented');
    const isInOrder = entries.every(
      ({ timestamp }, at) => at === 0 || entries[at - 1].timestamp <= timestamp,
    );
    assert(isInOrder, 'timestamps decrease');
    this.messages = history.slice(0, nextOffset);
    this.writtenEnd = nextOffset;
    this.doubtful = [];

    for (const [key, commits] of this.#commits.entries()) {
      const possible = commits.history.slice(commits.written).map(({ offset }) => offset);
      const allowed = possible.map((offset) => (offset >= nextOffset ? lastBelow(nextOffset) : offset));
      assert(
        allowed.includes(offsets[key]),
        `consumer ${key} is at ${offsets[key]}, not one of ${allowed.map(String)}`,
      );
      this.committing(key, offsets[key])();
    }
  }
}

function lastBelow(nextOffset) {
  return nextOffset === 0 ? undefined : nextOffset - 1;
}
