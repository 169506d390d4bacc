import { expect, test } from 'vitest';
import { FORMAT_FILE } from '../../dist/log/format-gate.js';
import { Stage, valuesOf } from '../simulation/shards/stage.js';

const compaction = { minAgeMs: 0, tombstoneMs: 0, deletes: false };
const KEY_COUNT = 30;
const HOUR_MS = 3_600_000;
const DIRECTORY = '/streams/0/topics/0/partitions/0';

async function emptyStage(settings) {
  const stage = new Stage([{ compaction, segmentBytes: 4000, ...settings }], {
    tableBytes: 1024,
    retentionIntervalMs: 1e9,
  });
  stage.medium.put(FORMAT_FILE, Buffer.from('2\n'));
  return stage.start();
}

function append(stage, messages) {
  const sent = stage.process.arena.write(messages.map((message) => ({ bytes: 10, ...message })));
  return new Promise((succeed, fail) => stage.partitions[0].append(sent, 1, { succeed, fail }));
}

/** A simulated shard with four rounds of values for its keys, in several segments, and a table too small for them. */
async function filledStage() {
  const stage = await emptyStage();
  for (let serial = 1; serial <= 4 * KEY_COUNT; serial++) {
    stage.await(append(stage, [{ serial, key: `key ${serial % KEY_COUNT}` }]));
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
    .list(DIRECTORY)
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

const compact = (stage) => settled(stage, stage.partitions[0].compact());
const horizonOf = async (stage) =>
  (await settled(stage, stage.partitions[0].position(1, []))).tombstoneHorizon;

/** Offset 0 is a value, and offset 2 its tombstone. */
async function stageWithDeletedKey() {
  const stage = await emptyStage();
  const messages = [{ key: 'a' }, { key: 'b' }, { key: 'a', bytes: 0, isTombstone: true }];
  await settled(
    stage,
    append(
      stage,
      messages.map((message, index) => ({ ...message, serial: index + 1 })),
    ),
  );
  return stage;
}

test('a reader who has seen the horizon pass a tombstone can no longer read the value that it deleted', async () => {
  const stage = await stageWithDeletedKey();
  const [partition] = stage.partitions;
  const counts = [];
  stage.disk.onCall = (path) => {
    if (!path.includes('.rewrite') && !path.includes('.side')) return;
    const noteCount = ({ tombstoneHorizon }) => tombstoneHorizon > 0 && counts.push(partition.messageCount);
    queueMicrotask(() => partition.position(1, []).then(noteCount));
  };
  expect(await compact(stage)).toMatchObject({ removedMessages: 2, removedTombstones: 1 });
  expect(counts.length).toBeGreaterThan(0);
  expect(counts).not.toContain(3);
});

test('the horizon still covers the dropped tombstones once its file is lost', async () => {
  const stage = await stageWithDeletedKey();
  await compact(stage);
  expect(await horizonOf(stage)).toBe(3);
  await settled(stage, stage.disk.remove(`${DIRECTORY}/compaction.1.side`));
  await stage.start();
  expect(await horizonOf(stage)).toBe(3);
});

test('a kill in the first pass does not pass for a lost horizon', async () => {
  const stage = await stageWithDeletedKey();
  stage.disk.onCall = (path) => {
    if (path.endsWith('.rewrite')) stage.disk.callsLeft = 0;
  };
  stage.partitions[0].compact().catch(() => {});
  await stage.process.machine.runFor(2000);
  expect(stage.process.isAlive).toBe(false);
  await stage.start();
  expect(await horizonOf(stage)).toBe(0);
});

test.each([
  ['while the broker runs', async () => {}],
  ['and the broker restarts', (stage) => stage.start()],
])('messages come of age though the clock has jumped a year ahead and back, %s', async (_, pause) => {
  const stage = await emptyStage({ compaction: { ...compaction, minAgeMs: HOUR_MS } });
  stage.skewMs = 365 * 24 * HOUR_MS;
  await settled(stage, append(stage, [{ serial: 1, key: 'a' }]));
  stage.skewMs = 0;
  await settled(stage, append(stage, [{ serial: 2, key: 'a' }]));
  expect(await compact(stage)).toMatchObject({ removedMessages: 0 });
  await pause(stage);
  stage.process.machine.nowMs += 2 * HOUR_MS;
  await settled(
    stage,
    append(
      stage,
      [3, 4].map((serial) => ({ serial, key: 'a' })),
    ),
  );
  expect(await compact(stage)).toMatchObject({ removedMessages: 2 });
});
