import { BadRecord } from 'galgo/connectors';

/** Counts up to `options.last`, and after a restart goes on from where it was. */
export function source(options, { position = 0 }) {
  return {
    read() {
      if (position >= options.last) return { records: [] };
      position += 1;
      return { records: [{ value: { count: position } }], position, hasMore: true };
    },
    lag: () => options.last - position,
  };
}

export function transform() {
  return (record) => {
    const { count } = record.value;
    if (count === 2) throw new BadRecord('Two is unlucky.');
    return { ...record, value: { count, square: count * count } };
  };
}

export function sink(_options, { log }) {
  return {
    write(records) {
      for (const { value } of records) log('info', `${value.count} squared is ${value.square}`);
    },
  };
}
