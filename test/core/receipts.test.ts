import { expect, onTestFinished, test } from 'vitest';
import { Batch, connect } from '../../dist/client/index.js';
import { outcomesOf } from '../../dist/protocol/receipts.js';
import { at, inTopic, outcome, ROOT, read, withTopic } from './harness.js';

const withIds = (...ids) => ids.map((id) => ({ id: BigInt(id), payload: `id ${id}` }));
const outcomes = (receipt, count) => Array.from({ length: count }, (_, index) => outcomesOf(receipt)(index));
const duplicateOf = (offset) => ({ offset, duplicate: true });

test.each(['replicated', 'persisted'])(
  "a %s topic's receipts name the duplicates, and the true offsets",
  async (durability) => {
    const { broker, root } = await withTopic({ options: { deduplication: true, durability } });
    const client = await connect({ port: broker.port, ...ROOT });
    onTestFinished(() => client.close());
    const producer = await client.producer(inTopic);
    const send = (...ids) =>
      Promise.all(withIds(...ids).map(({ id, payload }) => producer.send(payload, { id })));
    const inPartition = (receipts) => receipts.map((receipt) => ({ partitionId: 0, ...receipt }));

    await send(1, 2);
    expect(await send(1, 3, 2, 4)).toEqual(
      inPartition([duplicateOf(0), { offset: 2 }, duplicateOf(1), { offset: 3 }]),
    );
    expect(await send(4, 1)).toEqual(inPartition([duplicateOf(3), duplicateOf(0)]));
    expect(await send(5, 5, 6)).toEqual(inPartition([{ offset: 4 }, duplicateOf(4), { offset: 5 }]));
    expect(await read(root, at(0))).toHaveLength(6);
  },
);

test('a batch that is sent again gets the receipt that it got before, or none', async () => {
  const settings = { topic: { deduplication: true, deduplication_window: 5 } };
  const { root } = await withTopic({ settings });
  const batch = (firstSequence, ...ids) =>
    Batch.of(withIds(...ids), { idempotence: { producerId: 9n, epoch: 0, firstSequence } });
  await root.send(at(0), batch(0, 1, 2));
  const mixed = batch(2, 1, 3, 0, 2);
  for (const again of [mixed, batch(6, 3, 1)]) {
    const receipt = await root.send(at(0), again);
    expect(await root.send(at(0), again)).toEqual(receipt);
  }
  expect(outcomes(await root.send(at(0), mixed), 4)).toEqual([
    duplicateOf(0),
    { offset: 2 },
    { offset: 3 },
    duplicateOf(1),
  ]);
  await root.send(at(0), withIds(4, 5, 6, 7));
  expect(await outcome(root.send(at(0), mixed))).toBe('requestAlreadyApplied');
});

test('a batch with more duplicates than a ring could carry has them all named', async () => {
  const { root } = await withTopic({ options: { deduplication: true } });
  const { duplicates } = await root.send(at(0), withIds(...Array(60_000).fill(1)));
  expect([duplicates.length, duplicates.at(-1)]).toEqual([59_999, { index: 59_999, offset: 0 }]);
  expect(await read(root, at(0))).toEqual(['0 id 1']);
});
