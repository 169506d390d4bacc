/** What producers were told of one partition, and what its readers saw, while its history may go back. */
export class Witness {
  /** By value: `{ producer, outcome, offset, run, mayBeLost }`, in the order sent. */
  sends = new Map();
  /** By reader, which may be a whole group: each `offset value` that it was given. */
  seen = new Map();
  faults = [];
  /** Offsets that have shown two values, which is a fault only in a history that never goes back. */
  contradictions = [];
  /** By offset, its first receipt or reading. */
  #shown = new Map();

  constructor(readers) {
    for (const reader of readers) this.seen.set(reader, new Set());
  }

  /** Follows one consumer of `reader`. Unless it shares the partition, it must get each offset in turn. */
  follow(reader, isShared) {
    const values = new Map();
    let nextOffset;
    return {
      delivered: (offset, value) => {
        if ((values.get(offset) ?? value) !== value)
          this.faults.push(`${reader} was not told that offset ${offset} changed hands`);
        if (!isShared && offset !== (nextOffset ?? offset))
          this.faults.push(`${reader} got offset ${offset} in place of ${nextOffset}`);
        this.shown(offset, value, `read by ${reader}`);
        values.set(offset, value);
        nextOffset = offset + 1;
        this.seen.get(reader).add(`${offset} ${value}`);
      },
      rewound: (toOffset) => {
        for (const offset of values.keys()) if (offset >= toOffset) values.delete(offset);
        if (nextOffset > toOffset) nextOffset = toOffset;
      },
    };
  }

  /** `how` is as in "it was acknowledged". */
  shown(offset, value, how) {
    const first = this.#shown.get(offset);
    if (first === undefined) this.#shown.set(offset, { value, how });
    else if (first.value !== value)
      this.contradictions.push(
        `${first.value} was ${first.how} at offset ${offset}, where ${value} was then ${how}`,
      );
  }

  /** The readers that have not been given `value` at `offset`. */
  lacking(offset, value) {
    return [...this.seen].filter(([, seen]) => !seen.has(`${offset} ${value}`)).map(([reader]) => reader);
  }

  /** For a history that never goes back: what a reader was given, and the partition does not hold in the end. */
  undone(stored) {
    const held = new Set(stored.map((value, offset) => `${offset} ${value}`));
    return [...this.seen].flatMap(([reader, seen]) =>
      [...seen]
        .filter((entry) => !held.has(entry))
        .map((entry) => `${reader} read ${entry}, which was undone`),
    );
  }

  /** Everything that is wrong, given the values that the partition holds in the end. */
  check(stored) {
    const faults = [...this.faults];
    const found = new Set();
    const newestTurns = new Map();
    const turns = new Map([...this.sends.keys()].map((value, turn) => [value, turn]));
    for (const [offset, value] of stored.entries()) {
      const { producer, outcome, mayBeLost } = this.sends.get(value) ?? { outcome: 'never sent' };
      if (outcome === 'refused' || outcome === 'never sent')
        faults.push(`${value} was ${outcome} and is stored`);
      // A restore may bring back what a cut had taken, and its producer had sent again.
      if (found.has(value) && !mayBeLost) faults.push(`${value} is stored twice`);
      if (turns.get(value) < newestTurns.get(producer) && !mayBeLost) faults.push(`${value} is out of order`);
      found.add(value);
      newestTurns.set(producer, turns.get(value));
      for (const reader of this.lacking(offset, value))
        faults.push(`${reader} never got ${value} at offset ${offset}`);
    }
    const receipts = new Map();
    for (const [value, { outcome, offset, run, mayBeLost }] of this.sends) {
      if (outcome !== 'acknowledged') continue;
      if (stored[offset] !== value && !mayBeLost) faults.push(`${value} is not at its offset, ${offset}`);
      const other = receipts.get(`${run} ${offset}`);
      if (other !== undefined) faults.push(`one process gave offset ${offset} to both ${other} and ${value}`);
      receipts.set(`${run} ${offset}`, value);
    }
    return faults;
  }
}
