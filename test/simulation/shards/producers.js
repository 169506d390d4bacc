const REFUSALS = ['unknownProducer', 'sequenceGap', 'requestAlreadyApplied'];

/** One idempotent producer for each ledger. */
export class Producers {
  #count = 0;
  #byLedger = new Map();

  /** The id and the first sequence for its next `count` messages. */
  next(ledger, count) {
    const producer = this.#byLedger.get(ledger) ?? { id: ++this.#count, sequence: 0 };
    this.#byLedger.set(ledger, { id: producer.id, sequence: producer.sequence + count });
    return producer;
  }

  /** True if the refusal is one that a producer meets after a lost batch. It then starts anew. */
  wasRefused(ledger, producer, code) {
    if (!producer || !REFUSALS.includes(code)) return false;
    if (this.#byLedger.get(ledger)?.id === producer.id) this.#byLedger.delete(ledger);
    return true;
  }
}
