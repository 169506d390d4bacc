import { FrameFormat } from '../../../dist/kernel/layouts.js';
import { messagesOf } from './batches.js';
import { queryAt } from './client.js';

/** Reads a partition from offset 0 until it has caught up, a poll at a time, and has the ledger judge what it got. */
export class TableReader {
  offsets = [];
  isDone = false;
  #isBusy = false;
  #position = 0;
  #process;
  #ledger;
  #partition;
  #nowMs;
  #startedAtMs;
  #compactedEnd;

  constructor(process, ledger, partition, nowMs) {
    this.#process = process;
    this.#ledger = ledger;
    this.#partition = partition;
    this.#nowMs = nowMs;
    this.#startedAtMs = nowMs();
    this.#compactedEnd = ledger.compactedEnd;
  }

  /** Nothing is written or compacted meanwhile, so it can have missed no tombstone. */
  readAll() {
    this.#poll(1000, true);
  }

  step(count) {
    if (!this.#isBusy && !this.isDone) this.#poll(count, false);
  }

  #poll(count, isAlone) {
    const name = `table of partition ${this.#ledger.spec.partitionId}: poll ${this.#position}+${count}`;
    const wasBehind = this.#position < this.#partition.nextOffset;
    const polled = (reply) => {
      this.#isBusy = false;
      if (wasBehind && reply.nextOffset <= this.#position)
        this.#ledger.fail(`a reader is stuck at offset ${this.#position}`);
      if (reply.count > count) this.#ledger.fail('a poll got more than it asked for');
      this.#take(reply);
      if (this.#position >= this.#partition.nextOffset) this.#finish(isAlone);
      else if (isAlone) this.#poll(count, true);
    };
    const refused = () => {
      this.#isBusy = false;
    };
    this.#isBusy = true;
    this.#partition.poll(
      { ...queryAt(-1, this.#position), format: FrameFormat.keyed },
      { count, maxBytes: 1 << 20, waitMs: 0, minCount: 0 },
      this.#process.call(name, polled, refused),
    );
  }

  #take(reply) {
    for (const message of messagesOf(reply)) {
      if (message.offset < this.#position || message.offset >= reply.nextOffset)
        this.#ledger.fail(`a reader at ${this.#position} got offset ${message.offset}`);
      this.#ledger.read(message);
      this.offsets.push(message.offset);
      this.#position = message.offset + 1;
    }
    this.#position = Math.max(this.#position, reply.nextOffset);
    reply.release();
  }

  #finish(isAlone) {
    const nowMs = this.#nowMs();
    this.isDone = true;
    this.#ledger.checkTable({
      offsets: this.offsets,
      firstOffset: this.#partition.firstOffset,
      end: this.#position,
      tookMs: isAlone ? 0 : nowMs - this.#startedAtMs,
      nowMs,
      compactedEnd: this.#compactedEnd,
    });
  }
}
