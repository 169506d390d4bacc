import { describe, expect, test } from 'vitest';
import { at, inTopic, outcome, withTopic } from '../core/harness.js';
import { startTestBroker } from '../support/broker.js';
import { dialectClient } from '../support/dialect-client.js';
import { COMPACTED, writeGaps } from '../support/gaps.js';
import { openConnection, openWithTopic, readAll } from '../support/topic.js';

const offsetsOf = (messages) => Array.from(messages, ({ offset }) => offset);

describe.each([
  ['plain records', {}],
  ['compressed records', { compression_algorithm: 'gzip' }],
])('a compacted partition of %s', (_, options) => {
  test('gives every dialect the exact slice from any offset', async () => {
    const { broker, root } = await withTopic({ options: { ...COMPACTED, ...options } });
    const { kept, endOffset } = await writeGaps(root);
    for (const dialect of ['0.6', '0.8', '0.9', '0.10', 'galgo']) {
      const client = await dialectClient(broker, dialect);
      for (const count of [1, 4, 1000]) {
        for (let offset = 0; offset <= endOffset; offset += 7) {
          const { messages } = await client.poll({ strategy: 'offset', value: offset, count });
          expect(offsetsOf(messages), dialect).toEqual(kept.filter((at) => at >= offset).slice(0, count));
        }
        expect(offsetsOf((await client.poll({ strategy: 'last', count })).messages)).toEqual(
          kept.slice(-count),
        );
        expect(offsetsOf((await client.poll({ strategy: 'first', count })).messages)).toEqual(
          kept.slice(0, count),
        );
      }
    }
  });
});

test('readers in sequence, by offset, by time and from a stored offset, get each message once', async () => {
  const { broker, root } = await withTopic({ options: COMPACTED });
  const { kept, endOffset } = await writeGaps(root);

  const byOffset = [];
  for (let offset = 0; offset < endOffset; ) {
    const polled = await root.poll({ ...at(0), from: { offset }, count: 2 });
    byOffset.push(...polled);
    offset = polled.resumeOffset;
  }
  expect(offsetsOf(byOffset)).toEqual(kept);

  for (const { timestamp } of [byOffset[0], byOffset.at(-1)]) {
    const later = byOffset.filter((message) => message.timestamp >= timestamp);
    expect(offsetsOf(await root.poll({ ...at(0), from: { timestamp } }))).toEqual(offsetsOf(later));
  }

  const client = await dialectClient(broker, '0.9');
  const committed = [];
  for (let left = kept.length; left > 0; left -= 3) {
    committed.push(
      ...offsetsOf((await client.poll({ strategy: 'next', count: 3, autoCommit: true })).messages),
    );
    expect((await root.getOffset(at(0))).storedOffset).toBe(committed.at(-1));
  }
  expect(committed).toEqual(kept);
  expect(await client.poll({ strategy: 'next', count: 3 })).toEqual({
    currentOffset: kept.at(-1),
    messages: [],
  });
});

test('a reader of keyed frames is told at once of a gap at the end', async () => {
  const { root } = await withTopic({ options: COMPACTED });
  const { kept, endOffset } = await writeGaps(root);
  const from = { offset: kept.at(-1) + 1 };
  for (const waitMs of [0, 600_000]) {
    const polled = await root.poll({ ...at(0), from, waitMs });
    const [fetched] = (await root.fetch({ ...inTopic, partitions: [{ partitionId: 0, ...from }], waitMs }))
      .polled;
    expect([polled.count, polled.resumeOffset, fetched.count, fetched.resumeOffset]).toEqual([
      0,
      endOffset,
      0,
      endOffset,
    ]);
  }
});

test('any other reader waits in a gap at the end for the next message', async () => {
  const { broker, root } = await withTopic({ options: COMPACTED });
  const { kept, endOffset } = await writeGaps(root);
  await root.storeOffset(at(0), kept.at(-1));
  const client = await dialectClient(broker, '0.10');
  const value = kept.at(-1) + 1;
  const waitMs = 600_000;
  const byOffset = client.poll({ strategy: 'offset', value, count: 1, waitMs });
  const fetched = (await dialectClient(broker, '0.10')).fetch({ value, count: 1, waitMs });
  const fromNext = root.poll({ ...at(0), from: 'next', waitMs });
  // These follow the others through the shard, so those have been held or answered by the time they return.
  for (let round = 0; round < 5; round++) await root.poll({ ...at(0), count: 1 });

  await root.send(at(0), [{ key: 'new', payload: 'new' }]);
  expect([(await byOffset).messages, await fetched, await fromNext].map(offsetsOf)).toEqual([
    [endOffset],
    [endOffset],
    [endOffset],
  ]);
});

test('what was cached or read ahead before a compaction is not served after it', async () => {
  const { root } = await withTopic({ options: COMPACTED });
  const poll = async (offset) => offsetsOf(await root.poll({ ...at(0), from: { offset }, count: 1 }));
  await poll(0);
  await root.send(
    at(0),
    Array.from({ length: 50 }, () => ({ key: 'k', payload: 'v' })),
  );
  expect([await poll(0), await poll(1), await poll(2)]).toEqual([[0], [1], [2]]);
  await root.manage('topics.compact', inTopic);
  expect(await poll(3)).toEqual([49]);
});

test('gaps that span many small, cold segments are read across, by a poll of any size', async () => {
  const settings = { storage: { segment_size: '4 KiB' }, shards: { count: 1, cache_size: 0 } };
  const broker = await startTestBroker(settings);
  const writer = await openWithTopic(broker, { options: COMPACTED });
  const kept = [3, 4, 1500, 2999];
  const sends = Array.from({ length: 100 }, (_, batch) =>
    Array.from({ length: 30 }, (_, index) => batch * 30 + index).map((offset) => ({
      key: String(kept.find((at) => at >= offset)),
      payload: 'v'.repeat(100),
    })),
  );
  await Promise.all(sends.map((messages) => writer.send(at(0), messages)));
  await writer.manage('topics.compact', inTopic);
  await broker.close();

  const reader = await openConnection(await startTestBroker({ ...settings, system: { path: broker.path } }));
  expect(offsetsOf(await reader.poll({ ...at(0), from: { offset: 5 }, count: 1 }))).toEqual([1500]);
  expect(offsetsOf(await reader.poll({ ...at(0), from: 'last', count: 3 }))).toEqual(kept.slice(1));
  expect(offsetsOf(await reader.poll({ ...at(0), from: { offset: 5 }, maxBytes: 1 }))).toEqual([1500]);
  expect(await readAll(reader)).toHaveLength(kept.length);
});

test("a group's partition moves when its last message is committed, though a gap follows that", async () => {
  const { broker, root } = await withTopic({ partitionCount: 2, options: COMPACTED });
  const { kept } = await writeGaps(root, 1);
  await root.createGroup('s', 't', 'g');
  await root.joinGroup('s', 't', 'g');
  const asMember = { ...at(1), group: 'g', from: 'next' };
  expect(offsetsOf(await root.poll(asMember))).toEqual(kept);
  // An idle partition would move in its place.
  await root.send(at(0), [{ key: 'k', payload: 'v' }]);
  await root.poll({ ...asMember, partitionId: 0 });
  const second = await broker.connect();
  await second.joinGroup('s', 't', 'g');

  await root.storeOffset({ ...at(1), group: 'g' }, kept.at(-2));
  expect(await outcome(second.poll(asMember))).toBe('partitionNotOwned');
  await root.storeOffset({ ...at(1), group: 'g' }, kept.at(-1));
  await expect.poll(() => outcome(second.poll(asMember)), { timeout: 10_000 }).toBe('done');
});
