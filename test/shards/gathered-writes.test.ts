import { describe, expect, test } from 'vitest';
import { Stage, valuesOf, WAITING } from '../simulation/shards/stage.js';

const FULL = 'cannotWriteToFile';

/** Producer 7 has stored message 1, with sequence 0. */
async function stageWith(settings) {
  const stage = await new Stage([settings, {}]).start();
  stage.refusals = ['sequenceGap', 'unknownProducer', FULL];
  const send = (sequence, serials, id = 7) => {
    const messages = serials.map((serial) => ({ serial, bytes: 500 }));
    const sent = stage.process.arena.write(messages, { id, sequence });
    return stage.await(
      new Promise((succeed, fail) => stage.partitions[0].append(sent, 1, { succeed, fail })),
    );
  };
  const stored = async () => {
    const all = stage.poll(0, 0, { count: 100 });
    await stage.run();
    return all.value;
  };
  send(0, [1]);
  await stage.run(2000);
  return { stage, send, stored };
}

describe.each([
  ['plain', {}],
  ['persisted', { persistMessages: true }],
  ['deduplicated', { deduplicate: true }],
  ['compressed', { compress: true }],
  ['compressed, persisted and deduplicated', { compress: true, persistMessages: true, deduplicate: true }],
])('idempotent batches of one round, on a %s topic', (_, settings) => {
  test('share one write', async () => {
    const { stage, send, stored } = await stageWith(settings);
    const writes = [];
    stage.disk.trace = (line) => /write .*\.log /.test(line) && writes.push(line);
    const sends = [send(1, [2, 3]), send(0, [4], 8), send(3, [5]), send(1, [6], 8)];
    expect(await stored()).toEqual([1, 2, 3, 4, 5, 6]);
    expect(valuesOf(...sends)).toEqual([1, 3, 4, 5]);
    expect(writes).toHaveLength(1);
  });

  test('are stored once if repeated, and refused after a gap', async () => {
    const { stage, send, stored } = await stageWith(settings);
    const sends = [send(1, [2, 3]), send(1, [2, 3]), send(9, [9]), send(3, [4]), send(0, [1]), send(3, [4])];
    expect(await stored()).toEqual([1, 2, 3, 4]);
    expect(valuesOf(...sends)).toEqual([1, 1, 'sequenceGap', 3, 0, 3]);
    await stage.start();
    const again = [send(3, [4]), send(4, [5])];
    expect(await stored()).toEqual([1, 2, 3, 4, 5]);
    expect(valuesOf(...again)).toEqual([3, 4]);
  });

  test('fail with their repeats if the write does, and can be sent again', async () => {
    const { stage, send, stored } = await stageWith(settings);
    stage.disk.freeBytes = 0;
    const sends = [send(1, [2]), send(2, [3]), send(0, [4], 8), send(1, [2])];
    await stage.run();
    expect(valuesOf(...sends)).toEqual([FULL, FULL, FULL, FULL]);
    stage.disk.freeBytes = Infinity;
    const again = [send(2, [3]), send(1, [5], 8), send(0, [1]), send(1, [2]), send(2, [3]), send(0, [4], 8)];
    expect(await stored()).toEqual([1, 2, 3, 4]);
    expect(valuesOf(...again)).toEqual(['sequenceGap', 'unknownProducer', 0, 1, 2, 3]);
  });
});

test('a repeat of a batch that awaits its sync waits too', async () => {
  const { stage, send } = await stageWith({ persistMessages: true });
  const resume = stage.disk.holdUp('fdatasync');
  const sends = [send(1, [2]), send(1, [2])];
  await stage.run();
  expect(valuesOf(...sends)).toEqual([WAITING, WAITING]);
  resume();
  await stage.run();
  expect(valuesOf(...sends)).toEqual([1, 1]);
});

test('a duplicate of a message whose write fails is not acknowledged', async () => {
  const { stage, stored } = await stageWith({ deduplicate: true });
  stage.disk.freeBytes = 0;
  const sends = [stage.send(0, { serials: [2] }), stage.send(0, { serials: [2] })];
  await stage.run();
  expect(valuesOf(...sends)).toEqual([FULL, FULL]);
  stage.disk.freeBytes = Infinity;
  stage.send(0, { serials: [2] });
  expect(await stored()).toEqual([1, 2]);
});

describe('while the compressing thread is held up', () => {
  const compressorOf = (stage) => stage.process.machine.threads.at(-1);

  test("other partitions are served, and a compressed one's calls keep their order", async () => {
    const { stage, send } = await stageWith({ compress: true });
    compressorOf(stage).isStopped = true;
    const own = [
      send(1, [2]),
      stage.poll(0, 1),
      stage.await(stage.partitions[0].storeOffset(4, 1, true)),
      send(2, [3]),
    ];
    const others = [stage.send(1, { serials: [50] }), stage.poll(1, 0)];
    await stage.run();
    expect(valuesOf(...others, ...own)).toEqual([0, [50], WAITING, WAITING, WAITING, WAITING]);
    compressorOf(stage).isStopped = false;
    await stage.run();
    expect(valuesOf(...own)).toEqual([1, [2], undefined, 2]);
  });

  test('a read of compressed records holds up no other partition', async () => {
    const { stage } = await stageWith({ compress: true });
    compressorOf(stage).isStopped = true;
    const read = stage.poll(0, 0);
    const other = stage.send(1, { serials: [50] });
    await stage.run();
    expect(valuesOf(read, other)).toEqual([WAITING, 0]);
    compressorOf(stage).isStopped = false;
    await stage.run();
    expect(read.value).toEqual([1]);
  });

  test('a checkpoint does not save the ids of messages that a kill then takes', async () => {
    const { stage, stored } = await stageWith({ compress: true, deduplicate: true, segmentBytes: 1 });
    stage.send(0, { serials: [2] });
    await stage.run(5);
    compressorOf(stage).isStopped = true;
    // The removal saves the producers and then the ids, and the send is admitted in between.
    const resume = stage.disk.holdUp('fdatasync');
    stage.await(stage.partitions[0].deleteSegments(1));
    stage.send(0, { serials: [3] });
    await stage.run(5);
    resume();
    await stage.run();
    await stage.start();
    stage.send(0, { serials: [3] });
    expect(await stored()).toContain(3);
  });
});
