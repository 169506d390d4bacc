import { expect, test } from 'vitest';
import { at } from '../core/harness.js';
import { brokerOver, WAYS } from './support.js';

// The budget has wide buffers for one direction of one QUIC client.
test.each(WAYS.filter(({ transport }) => transport === 'quic'))(
  'clients of $name that get no wide buffers still move large messages',
  async (way) => {
    const { broker } = await brokerOver(way, { system: { memory_budget: '32 MiB' } });
    const moves = [0, 1, 2, 3].map(async (id) => {
      const client = await broker.connect();
      const payload = Buffer.alloc(1_000_000, id);
      const { firstOffset } = await client.send(at(0), [payload]);
      const [message] = await client.poll({ ...at(0), from: { offset: firstOffset }, count: 1 });
      return payload.equals(message.payload);
    });
    expect(await Promise.all(moves)).toEqual([true, true, true, true]);
  },
);
