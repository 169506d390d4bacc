import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Batch } from '../../dist/client/index.js';
import { GroupCommit } from '../../dist/shards/worker/group-commit.js';
import { IdWindow } from '../../dist/shards/worker/repeats/id-window.js';
import { startTestBroker } from '../support/broker.js';
import { FIRST_PARTITION, openConnection, openWithTopic, readAll } from '../support/topic.js';

test('an id window knows exactly its newest ids, also after being saved', () => {
  const steps = fc.array(fc.nat(700), { minLength: 1500, maxLength: 1500 });
  fc.assert(
    fc.property(fc.constantFrom(1, 5, 256, 300), steps, (size, ids) => {
      let window = new IdWindow(size);
      const model = new Map();
      const view = new DataView(new ArrayBuffer(16));
      for (const [offset, id] of ids.entries()) {
        view.setUint32(4 * (id % 4), id + 1);
        if (window.add(view, 0, offset) !== (model.get(id) ?? -1)) return false;
        view.setUint32(4 * (id % 4), 0);
        if (!model.has(id)) model.set(id, offset);
        if (model.size > size) model.delete(model.keys().next().value);
        if (offset % 401 !== 0) continue;
        const saved = window.encode();
        window = new IdWindow(size);
        window.decode(saved);
      }
      return true;
    }),
    { numRuns: 30 },
  );
});

test('a write made during a sync waits for the next sync, and a failed sync acknowledges nothing', () => {
  const effects = [];
  const commit = new GroupCommit({
    startSync: () => effects.push('sync'),
    acknowledge: (writes) => effects.push(`ack ${writes}`),
    refuse: (writes) => effects.push(`refuse ${writes}`),
  });
  for (const write of ['a', 'b', 'c']) {
    commit.add(write);
    commit.start();
  }
  commit.finished();
  commit.finished(new Error('EIO'));
  expect(effects).toEqual(['sync', 'ack a', 'sync', 'refuse b,c']);
});

test('a producer keeps its place when deduplication drops some or all of its batch', async () => {
  const broker = await startTestBroker();
  const sendOn = (connection, firstSequence, ...ids) => {
    const messages = ids.map((id) => ({ id: BigInt(id), payload: `id ${id}` }));
    const batch = Batch.of(messages, { idempotence: { producerId: 9n, epoch: 0, firstSequence } });
    return connection.send(FIRST_PARTITION, batch).then(
      (receipt) => receipt.firstOffset,
      (error) => error.code,
    );
  };
  const first = await openWithTopic(broker, { options: { deduplication: true } });
  const offsets = await Promise.all([
    sendOn(first, 0, 1, 2),
    sendOn(first, 2, 2, 3, 3),
    sendOn(first, 5, 2, 1),
  ]);
  expect(offsets).toEqual([0, 2, 1]);
  await broker.close();

  const again = await openConnection(await startTestBroker({ system: { path: broker.path } }));
  const later = await Promise.all([sendOn(again, 2, 2, 3, 3), sendOn(again, 8, 9), sendOn(again, 7, 3, 4)]);
  expect(later).toEqual([2, 'sequenceGap', 3]);
  expect(await readAll(again)).toEqual(['id 1', 'id 2', 'id 3', 'id 4']);
});
