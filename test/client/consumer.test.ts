import { expect, test, vi } from 'vitest';
import { codecs } from '../../dist/client/index.js';
import { overheardClient } from './relay.js';
import { range, sharedBroker, take } from './setup.js';

const broker = sharedBroker();
const codec = codecs.json();
const until = (condition) => vi.waitUntil(condition, { timeout: 20_000, interval: 10 });

/** Each partition holds the numbers below `count`. */
async function filledTopic(count, partitionCount = 1) {
  const { client, target } = await broker.topic(partitionCount);
  const fill = (values) =>
    Promise.all(
      range(partitionCount).map((partitionId) => client.send({ ...target, partitionId }, values.map(String))),
    );
  if (count > 0) await fill(range(count));
  const stored = async (whose) =>
    (await client.getOffset({ ...target, ...whose, partitionId: 0 }))?.storedOffset;
  return {
    client,
    target,
    fill,
    stored,
    open: (options) => client.consumer({ ...target, codec, ...options }),
  };
}

test('a consumer starts from first, last, new, an offset or a time', async () => {
  const { client, target, fill, open } = await filledTopic(3);
  const [{ timestamp }] = await client.poll(target);
  await until(() => Date.now() * 1000 > timestamp + 5000);
  await fill([3, 4]);
  const starts = ['first', 'next', 'last', 'new', { offset: 2 }, { timestamp: timestamp + 1 }, new Date(0)];
  const consumers = await Promise.all(starts.map((from) => open({ from })));
  await fill([5]);
  expect((await Promise.all(consumers.map((consumer) => take(consumer, 1)))).flat()).toEqual([
    0, 0, 4, 5, 2, 3, 0,
  ]);
});

test.each([{ name: 'reader' }, { group: 'readers' }])(
  '%o resumes with the message that its loop broke on',
  async (who) => {
    const { open } = await filledTopic(10);
    for await (const { value } of await open(who)) if (value === 4) break;
    expect(await take(await open(who), 2)).toEqual([4, 5]);
    expect(await take(await open(who), 1)).toEqual([6]);
  },
);

test('handled messages are committed while the consumer waits, and the one in hand is not', async () => {
  const { open, stored } = await filledTopic(3);
  const values = (await open({ name: 'n' })).values();
  for (const _ of range(3)) await values.next();
  await until(async () => (await stored({ consumer: 'n' })) === 1);
  void values.next();
  await until(async () => (await stored({ consumer: 'n' })) === 2);
  expect(await values.return()).toMatchObject({ done: true });
});

test.each([
  ['manual', undefined, undefined],
  ['interval', undefined, 2],
  ['onPoll', 9, 9],
])(
  'in %s mode the stored offset is %s after three messages, and %s after closing',
  async (commit, during, after) => {
    const { open, stored } = await filledTopic(10);
    const consumer = await open({ name: 'n', commit, commitIntervalMs: 600_000 });
    const values = consumer.values();
    for (const _ of range(4)) await values.next();
    expect(await stored({ consumer: 'n' })).toBe(during);
    await consumer.close();
    expect(await stored({ consumer: 'n' })).toBe(after);
  },
);

test('a manual commit stores a given message, or all that was delivered', async () => {
  const { open, stored } = await filledTopic(10);
  const consumer = await open({ group: 'g', commit: 'manual', batchCount: 4 });
  const { value: batch } = await consumer.batches().next();
  await consumer.commit(batch[1]);
  expect([batch.length, await stored({ group: 'g' })]).toEqual([4, 1]);
  await consumer.commit();
  expect(await stored({ group: 'g' })).toBe(3);
});

test('an abort or the closing of the client ends a waiting loop', async () => {
  const { client, open } = await filledTopic(0);
  const controller = new AbortController();
  const loops = [take(await open({ signal: controller.signal }), 1), take(await open({ group: 'g' }), 1)];
  await client.ping();
  controller.abort();
  expect(await loops[0]).toEqual([]);
  await client.close();
  expect(await loops[1]).toEqual([]);
});

test.each([{}, { group: 'g' }])('%o goes on where it was after each lost connection', async (who) => {
  const { target } = await filledTopic(300);
  const { client, relay } = await broker.relayed();
  const seen = [];
  for await (const value of (await client.consumer({ ...target, ...who, codec, batchCount: 16 })).values()) {
    if (seen.push(value) === 300) break;
    if (value % 70 === 5) relay.cut();
  }
  expect(seen).toEqual(range(300));
});

test('members share the partitions, and handing them over repeats and loses nothing', async () => {
  const { fill, open } = await filledTopic(200, 4);
  const seen = range(4).map(() => []);
  const events = [];
  const join = async (member) => {
    const consumer = await open({
      group: 'g',
      batchCount: 20,
      onAssigned: (ids) => events.push([member, 'assigned', ids.length]),
      onRevoked: (ids) => events.push([member, 'revoked', ids.length]),
    });
    const handle = ({ partitionId, value }) =>
      new Promise((resolve) => setTimeout(resolve, seen[partitionId].push(value) % 2));
    return { consumer, finished: consumer.run(handle) };
  };
  const first = await join('first');
  await until(() => seen.flat().length > 10);
  const second = await join('second');
  await until(() => [first, second].every(({ consumer }) => consumer.partitionIds.length === 2));
  first.consumer.stop();
  await first.finished;
  await fill([200]);
  await until(() => seen.flat().length >= 804);
  expect(seen).toEqual(range(4).map(() => range(201)));
  const held = (member) =>
    events.reduce(
      (sum, [who, what, count]) => sum + (who !== member ? 0 : what === 'assigned' ? count : -count),
      0,
    );
  expect([events[0], held('first'), held('second')]).toEqual([['first', 'assigned', 4], 0, 4]);
});

test('a member follows partitions that are added, deleted and added again', async () => {
  const { client, target, open } = await filledTopic(0);
  const values = (await open({ group: 'g' })).values();
  for (const round of [1, 2]) {
    const next = values.next();
    await client.createPartitions(target.stream, target.topic, 1);
    await client.send({ ...target, partitionId: 1 }, [String(round)]);
    expect((await next).value).toBe(round);
    await client.deletePartitions(target.stream, target.topic, 1);
  }
});

test.each([{}, { group: 'g' }])('the loop of %o throws when its topic is deleted', async (who) => {
  const { client, target, open } = await filledTopic(1);
  const values = (await open(who)).values();
  await values.next();
  const failure = values.next().catch((error) => error);
  await client.deleteTopic(target.stream, target.topic);
  expect((await failure).code).toMatch(/^topic.*NotFound$/);
});

test('a handler is retried, and what still fails goes to the dead-letter topic with its cause', async () => {
  const { client, target, open, stored } = await filledTopic(0);
  await client.send(target, ['1', { payload: 'no json', headers: { trace: 7 } }, '3']);
  const consumer = await open({ group: 'g' });
  const attempts = [];
  const handler = (message, attempt) => {
    attempts.push([message.offset, attempt]);
    if (message.value === 1 && attempt === 1) throw new Error('Not yet.');
    if (message.value === 3) consumer.stop();
  };
  await consumer.run(handler, { retries: 2, delayMs: 1, deadLetter: 'dead' });
  expect(attempts.join(' ')).toBe('0,1 0,2 1,1 1,2 1,3 2,1');
  const [dead, ...others] = await client.poll({ ...target, topic: 'dead' });
  expect([String(dead.payload), others, await stored({ group: 'g' })]).toEqual(['no json', [], 2]);
  expect(dead.headers).toMatchObject({
    trace: 7,
    'galgo-offset': 1n,
    'galgo-error': expect.stringContaining('JSON'),
  });
});

test('without a dead-letter topic the last failure ends the run, and its message stays uncommitted', async () => {
  const { open, stored } = await filledTopic(3);
  const handler = ({ value }) => value === 1 && Promise.reject(new Error('Never.'));
  await expect((await open({ name: 'n' })).run(handler, { retries: 0 })).rejects.toThrow('Never.');
  expect(await stored({ consumer: 'n' })).toBe(0);
});

test("a rebalance callback's error ends the loop", async () => {
  const { open } = await filledTopic(1);
  const consumer = await open({ group: 'g', onAssigned: () => Promise.reject(new Error('Mine.')) });
  await expect(take(consumer, 1)).rejects.toThrow('Mine.');
});

test('a slow member fetches so little that its partitions can move in time', async () => {
  const { target } = await filledTopic(100);
  const { client, sent } = await overheardClient(broker);
  const values = (await client.consumer({ ...target, group: 'g' })).values();
  await values.next();
  await client.ping();
  expect(new Set(sent('fetch').map(({ count }) => count))).toEqual(new Set([1]));
});

test('a consumer behind a purge gets what follows, with one fetch that waits', async () => {
  const { target, fill } = await filledTopic(5);
  const { client, sent } = await overheardClient(broker);
  await client.purgeTopic(target.stream, target.topic);
  const open = (options) => client.consumer({ ...target, codec, ...options });
  const taken = Promise.all([take(await open({ from: 'first' }), 1), take(await open({ from: 'new' }), 1)]);
  for (const _ of range(20)) await client.ping();
  await fill([5]);
  expect(await taken).toEqual([[5], [5]]);
  expect(sent('fetch').length).toBeOneOf([2, 3, 4]);
});

test('closing gives up on an onRevoked that never returns, and still leaves the group', async () => {
  const client = await broker.client({ timeoutMs: 1500 });
  const inGroup = { stream: 'stuck', topic: 't', group: 'g' };
  const consumer = await client.consumer({
    ...inGroup,
    create: true,
    onRevoked: () => new Promise(() => {}),
  });
  consumer.run(() => {}).catch(() => {});
  await until(() => consumer.partitionIds.length === 1);
  await expect(consumer.close()).rejects.toThrow('onRevoked did not return');
  expect((await client.getGroup('stuck', 't', 'g')).memberCount).toBe(0);
});

test('behind on one of many partitions, a consumer names few in a fetch and still reads the others', async () => {
  const { target } = await filledTopic(0, 40);
  const { client, sent } = await overheardClient(broker);
  await client.send({ ...target, partitionId: 3 }, range(2000).map(String));
  const values = [];
  const consumer = await client.consumer({ ...target, codec, from: 'first', batchCount: 2 });
  for await (const value of consumer.values()) {
    if (values.push(value) === 10) await client.send({ ...target, partitionId: 30 }, ['"quiet"']);
    if (values.length === 2001) consumer.stop();
  }
  const named = sent('fetch').map(({ targets }) => targets.length);

  expect(values.filter((value) => value !== 'quiet')).toEqual(range(2000));
  expect(values.indexOf('quiet')).toBeLessThan(1900);
  expect(named.filter((count) => count < 12).length).toBeGreaterThan(900);
});
