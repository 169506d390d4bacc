/** What the clients of one partition did and saw. */
export class PartitionHistory {
  /** `{ producer, values, outcome, firstOffset }` in the order sent; `producer` names one connection. */
  sends = [];
  /** The value that the group was given at each offset. */
  delivered = new Map();
  committedOffset = -1;
  faults = [];

  /** `committedBefore` is what had been acknowledged when the poll was sent. */
  polled(messages, committedBefore) {
    for (const { offset, value } of messages) {
      if (offset <= committedBefore) this.faults.push(`offset ${offset} came again after its commit`);
      const earlier = this.delivered.get(offset) ?? value;
      if (earlier !== value) this.faults.push(`offset ${offset} held both ${earlier} and ${value}`);
      this.delivered.set(offset, value);
    }
  }

  /** Everything that is wrong, given the values that the partition holds in the end. */
  check(stored) {
    const faults = [...this.faults];
    const offsets = new Map(stored.map((value, offset) => [value, offset]));
    if (offsets.size < stored.length) faults.push('a message is stored twice');
    const newestOffsets = new Map();
    for (const { producer, values, outcome, firstOffset } of this.sends) {
      const found = offsets.get(values[0]);
      const start = firstOffset ?? found;
      if (outcome === 'refused' && found !== undefined) faults.push(`${values[0]} was refused and is stored`);
      if (start === undefined) continue;
      if (values.some((value, at) => stored[start + at] !== value))
        faults.push(`${values[0]} is lost or torn`);
      if (start < newestOffsets.get(producer)) faults.push(`${values[0]} is out of order`);
      newestOffsets.set(producer, start);
      for (const value of values) offsets.delete(value);
    }
    for (const value of offsets.keys()) faults.push(`${value} is stored without its send`);
    for (const [offset, value] of this.delivered) {
      if (stored[offset] !== value) faults.push(`${value} was read at offset ${offset} and is not there`);
    }
    const skipped = stored.findIndex((_, offset) => !this.delivered.has(offset));
    if (skipped >= 0) faults.push(`the group never got offset ${skipped}`);
    return faults;
  }
}
