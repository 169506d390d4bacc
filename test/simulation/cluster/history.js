import assert from 'node:assert';
import { copyOn, isTrusted, NOBODY, quorumOf, Standing } from '../../../dist/cluster/state/layout.js';

/** A number that only rises. A leader that was deposed and does not know it answers only for the epochs up to its own. */
class Floor {
  #byEpoch = new Map();

  raise(epoch, value) {
    if (value > this.at(epoch)) this.#byEpoch.set(epoch, value);
  }

  at(epoch) {
    let floor = 0;
    for (const [raisedIn, value] of this.#byEpoch) if (raisedIn <= epoch && value > floor) floor = value;
    return floor;
  }
}

/** All that the clients of one partition were told, and so what must stay true. */
export class History {
  /** By serial number: `{ serial, bytes, key, isTombstone, producerId, isAcknowledged, isRefused, offset }`. */
  sent = new Map();
  /** Nodes that lost power or their disk, and whose copies have not caught up since. */
  harmed = new Set();
  /** What was said up to this epoch may be undone, since a majority lost power and the topic is not persisted. */
  voidEpoch = 0;
  /** Messages up to this serial number were sent before a purge. */
  purgedSerial = 0;
  /** Rises at each purge and each void. */
  resetCount = 0;
  /** Set once a disk has been full, as messages are then removed even if their producers cannot be saved. */
  mayForgetProducers = false;
  #layout;

  constructor(spec, { isCapped = false, isPurged = false } = {}) {
    this.spec = spec;
    this.index = spec.partitionId;
    this.isCapped = isCapped;
    this.isPurged = isPurged;
    this.hasRetention = isCapped || spec.settings.expiryMs < Infinity;
    this.isCompacted = spec.settings.compaction !== undefined;
    this.#forget();
  }

  /** Hears of each layout that the log holds, and whether the nodes in it still run as they joined. */
  laidOut(layout, isWhole) {
    const before = this.#layout ?? layout;
    this.#layout = layout;
    if (layout.epoch === before.epoch && layout.leader !== before.leader && layout.leader !== NOBODY)
      this.fail(`epoch ${layout.epoch} has two leaders`);
    const mayLack =
      layout.epoch > before.epoch && copyOn(before, layout.leader)?.standing > Standing.restarted;
    if (mayLack && !this.spec.settings.persistMessages && this.harmed.size >= quorumOf(before)) {
      this.voidEpoch = before.epoch;
      this.resetCount += 1;
      this.#forget();
    }
    for (const { node } of layout.copies.filter(isTrusted))
      if (copyOn(before, node)?.standing !== Standing.trusted && isWhole(node)) this.harmed.delete(node);
    if (!layout.copies.every(isTrusted)) return;
    for (const node of this.harmed)
      if (!copyOn(layout, node) && layout.copies.length > 1) this.harmed.delete(node);
  }

  /** Without `offset` if the partition remembers only that it has the message. */
  acknowledged(message, offset, epoch) {
    message.isAcknowledged = true;
    if (offset !== undefined) this.#learn(offset, message, epoch);
  }

  /** `messages` came from a poll at `askedOffset`, or undefined for the last. `floors` are from before it was made. */
  read(askedOffset, messages, floors, epoch) {
    let next = askedOffset ?? messages[0]?.offset;
    for (const { offset, serial } of messages) {
      if (!this.sent.has(serial)) this.fail(`a reader got message ${serial}, which nobody sent here`);
      if (offset < floors.start) this.fail(`offset ${offset} was purged, and is back`);
      if (offset < next) this.fail(`a reader got offset ${offset} where it was at ${next}`);
      for (; next < offset; next++) this.#checkAbsent(this.messages[next]);
      this.#learn(next++, this.sent.get(serial), epoch);
    }
    if (askedOffset !== undefined && messages.length > 0) return;
    for (let offset = next ?? 0; offset < floors.end; offset++) {
      if (this.messages[offset] && !this.#mayBeAbsent(this.messages[offset]))
        this.fail(`lost: the latest offset went back, as ${offset} is not there`);
    }
  }

  floorsAt(epoch) {
    return { start: this.start.at(epoch), end: this.end.at(epoch), commit: this.commit.at(epoch) };
  }

  purging(lastSerial) {
    this.purgedSerial = lastSerial;
    this.resetCount += 1;
    this.commit = new Floor();
  }

  /** `found` is all that one copy holds at the end. */
  checkCopy({ messages, nextOffset, firstOffset }) {
    const { end, start } = this.floorsAt(Infinity);
    if (nextOffset < end) this.fail(`lost: the log ends at ${nextOffset}, and ${end} was promised`);
    this.read(0, messages, { start, end }, Infinity);
    const held = new Set(messages.map(({ serial }) => serial));
    const newest = new Map();
    for (const { serial, key } of messages) {
      const { producerId } = this.sent.get(serial);
      if (producerId && serial < newest.get(producerId)) this.fail(`message ${serial} was overtaken`);
      newest.set(producerId, serial).set(key, this.sent.get(serial));
    }
    for (const message of this.sent.values()) {
      if (held.has(message.serial)) continue;
      if (message.offset >= firstOffset && !this.isCompacted) this.fail(`lost: message ${message.serial}`);
      if (message.isAcknowledged || message.offset !== undefined) this.#checkAbsent(message);
      if (this.isCompacted && message.offset > newest.get(message.key)?.offset)
        this.fail(`key ${message.key} is back at a value from before offset ${message.offset}`);
    }
  }

  fail(complaint) {
    assert.fail(`partition ${this.index}: ${complaint}`);
  }

  #forget() {
    /** By offset. */
    this.messages = [];
    this.start = new Floor();
    this.end = new Floor();
    this.commit = new Floor();
    for (const message of this.sent.values())
      Object.assign(message, { isAcknowledged: false, offset: undefined });
  }

  #mayBeAbsent({ serial, key, isTombstone, offset }) {
    if (this.hasRetention || serial <= this.purgedSerial) return true;
    if (!this.isCompacted) return false;
    const mayFollow = (other) =>
      other.key === key && other.serial !== serial && !other.isRefused && !(other.offset < offset);
    return isTombstone || [...this.sent.values()].some(mayFollow);
  }

  #checkAbsent(message) {
    if (message && !this.#mayBeAbsent(message))
      this.fail(`lost: message ${message.serial} at offset ${message.offset}`);
  }

  #learn(offset, message, epoch) {
    const { serial } = message;
    const known = this.messages[offset] ?? message;
    if (known !== message)
      this.fail(`offset ${offset} shows two values: messages ${known.serial} and ${serial}`);
    if ((message.offset ?? offset) !== offset)
      this.fail(`message ${serial} is stored twice: at ${message.offset} and ${offset}`);
    if (message.isRefused) this.fail(`message ${serial} was refused, and is stored`);
    message.offset = offset;
    this.messages[offset] = message;
    this.end.raise(epoch, offset + 1);
  }
}
