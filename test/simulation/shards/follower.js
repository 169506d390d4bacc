import assert from 'node:assert';
import { epochAt } from '../../../dist/protocol/epochs.js';
import { serialsOf } from './batches.js';
import { queryAt } from './client.js';

const BOUNDS = { count: 20, maxBytes: 1 << 20, waitMs: 0, minCount: 0 };

/**
 * A consumer of one partition that outlives the broker's processes, and follows epochs as the SDK does. If it is
 * `forgetful`, it is now and then replaced by one that knows only what was committed.
 */
export class Follower {
  #ledger;
  #key;
  #isForgetful;
  #handled = new Set();
  /** Offsets that it was told had been removed. A removal that a crash interrupted may bring them back. */
  #removed = new Set();
  /** Undefined until it has asked for the committed one. */
  #position;
  #epochs = [];
  #isConnected = false;
  #isBusy = false;
  #connectionCount = 0;

  constructor(ledger, key, isForgetful) {
    this.#ledger = ledger;
    this.#key = key;
    this.#isForgetful = isForgetful;
  }

  disconnect(random) {
    this.#connectionCount += 1;
    this.#isConnected = false;
    this.#isBusy = false;
    if (!this.#isForgetful || random.chance(0.5)) return;
    this.#position = undefined;
    this.#epochs = [];
  }

  act(process, random) {
    // Also before it has heard what became of the history, as a commit that is sent again would be.
    if (this.#position > 0 && random.chance(0.3)) this.#commit(process);
    if (!this.#isBusy) this.#step(process, () => {});
  }

  /** Reads to the end of a log that no longer grows. */
  catchUp(process) {
    const partition = this.#partitionIn(process);
    if (this.#isConnected && this.#position >= partition.nextOffset) return;
    this.#step(process, () => this.catchUp(process));
  }

  checkHandled(firstOffset) {
    const { serials, spec, purgedSerial } = this.#ledger;
    // A purge that a crash interrupted may have moved its position, and left the messages.
    const missed = serials.findIndex(
      (serial, offset) =>
        offset >= firstOffset &&
        serial > purgedSerial &&
        !this.#removed.has(offset) &&
        !this.#handled.has(serial),
    );
    assert(missed < 0, `partition ${spec.partitionId}: follower ${this.#key} skipped offset ${missed}`);
  }

  #step(process, done) {
    const partition = this.#partitionIn(process);
    const connection = this.#connectionCount;
    const ended = (use) => (outcome) => {
      if (connection === this.#connectionCount) {
        this.#isBusy = false;
        use?.(outcome);
        if (use) done();
      }
      if (use) outcome.release?.();
    };
    const name = `follower ${this.#key}, partition ${this.#ledger.spec.partitionId}, at ${this.#position}`;
    this.#isBusy = true;
    if (this.#isConnected) {
      const call = process.call(`${name}: poll`, ended(this.#read), ended());
      partition.poll(queryAt(-this.#key, this.#position), BOUNDS, call);
    } else {
      process.await(
        `${name}: position`,
        partition.position(this.#key, this.#epochs),
        ended(this.#resume),
        ended(),
      );
    }
  }

  #resume = ({ epochs, agreedEnd, storedNext }) => {
    this.#position = this.#position === undefined ? (storedNext ?? 0) : Math.min(this.#position, agreedEnd);
    this.#epochs = epochs;
    this.#isConnected = true;
  };

  #read = (reply) => {
    this.#ledger.checkRemoved(this.#position, reply.firstOffset);
    for (let offset = this.#position; offset < reply.firstOffset; offset++) this.#removed.add(offset);
    for (const [index, serial] of serialsOf(reply).entries()) {
      this.#ledger.read(reply.firstOffset + index, serial);
      this.#handled.add(serial);
    }
    this.#position = reply.nextOffset;
  };

  #commit(process) {
    const epoch = epochAt(this.#epochs, this.#position - 1);
    const committing = this.#partitionIn(process).commit(this.#key, this.#position, epoch);
    const isStale = !this.#isConnected;
    const name = `follower ${this.#key}, partition ${this.#ledger.spec.partitionId}: commit ${this.#position}`;
    process.await(name, committing, undefined, ({ code }) => isStale && code === 'staleEpoch');
  }

  #partitionIn(process) {
    return process.partitions[this.#ledger.spec.partitionId];
  }
}
