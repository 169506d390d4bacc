import { expect, test } from 'vitest';
import { FORMAT_FILE } from '../../dist/log/format-gate.js';
import { Stage, valuesOf } from '../simulation/shards/stage.js';

const compaction = { minAgeMs: 0, tombstoneMs: 0, deletes: false };
const KEY_COUNT = 30;

/** A simulated shard with four rounds of values for its keys, in several segments, and a table too small for them. */
async function filledStage() {
  const stage = new Stage([{ compaction, segmentBytes: 4000 }], {
    tableBytes: 1024,
    retentionIntervalMs: 1e9,
  });
  stage.medium.put(FORMAT_FILE, Buffer.from('2\n'));
  await stage.start();
  for (let serial = 1; serial <= 4 * KEY_COUNT; serial++) {
    const sent = stage.process.arena.write([{ serial, bytes: 10, key: `key ${serial % KEY_COUNT}` }]);
    stage.await(new Promise((succeed, fail) => stage.partitions[0].append(sent, 1, { succeed, fail })));
    if (serial % 10 === 0) await stage.run(5);
  }
  await settled(stage, stage.partitions[0].flush());
  stage.refusals = ['cannotWriteToFile', 'partitionNotFound', 'invalidOptionValue'];
  return stage;
}

async function settled(stage, call) {
  const outcome = stage.await(call);
  await stage.run(2000);
  return valuesOf(outcome)[0];
}

/** Runs `act` once, as the first rewritten segment is being made. */
function duringRewrite(stage, act) {
  const seen = { count: 0 };
  stage.disk.onCall = (path) => {
    if (path.endsWith('.log.tmp') && seen.count++ === 0) queueMicrotask(act);
  };
  return seen;
}

const scratchFiles = ({ disk }) =>
  disk
    .list('/streams/0/topics/0/partitions/0')
    .map(({ name }) => name)
    .filter((name) => name.endsWith('.tmp'));

test('on a full disk a pass fails, leaves no scratch files, and works once there is room', async () => {
  const stage = await filledStage();
  const [partition] = stage.partitions;
  const seen = duringRewrite(stage, () => {
    stage.disk.freeBytes = 0;
  });
  expect(await settled(stage, partition.compact())).toBe('cannotWriteToFile');
  expect(seen.count).toBeGreaterThan(0);
  expect(scratchFiles(stage)).toEqual([]);
  expect(partition.messageCount).toBe(4 * KEY_COUNT);

  stage.disk.freeBytes = Infinity;
  expect(await settled(stage, partition.compact())).toMatchObject({ removedMessages: 3 * KEY_COUNT });
});

test('a pass goes on with the segments that a deletion leaves', async () => {
  const stage = await filledStage();
  const [partition] = stage.partitions;
  duringRewrite(stage, () => stage.await(partition.deleteSegments(1)));
  expect(await settled(stage, partition.compact())).toHaveProperty('removedMessages');
  expect(partition.firstOffset).toBeGreaterThan(0);
  expect(partition.messageCount).toBe(KEY_COUNT);
});

test.each([
  ['a truncation', 'partitionNotFound', (partition) => partition.truncate(KEY_COUNT), KEY_COUNT],
  [
    'a switch back to delete',
    'invalidOptionValue',
    (partition, { settings }) => partition.configure({ ...settings, compaction: undefined }),
    4 * KEY_COUNT,
  ],
])('%s ends a pass before it removes anything more', async (_, code, interrupt, messageCount) => {
  const stage = await filledStage();
  const [partition] = stage.partitions;
  duringRewrite(stage, () => stage.await(interrupt(partition, stage.specs[0])));
  expect(await settled(stage, partition.compact())).toBe(code);
  expect(partition.messageCount).toBe(messageCount);
  expect(scratchFiles(stage)).toEqual([]);
});
