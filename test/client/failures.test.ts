import { expect, test } from 'vitest';
import { codecs } from '../../dist/client/index.js';
import { Wakeup } from '../../dist/client/wakeup.js';
import { range, sharedBroker, take } from './setup.js';

const broker = sharedBroker({ groups: { rebalance_timeout: '100ms' } });
const codec = codecs.string;

/** Fails on `bad` and stops at `good`, which it sends. */
async function runToGood(client, source, deadLetter) {
  await (await client.producer(source)).send('good');
  const consumer = await client.consumer({ ...source, codec, name: 'worker' });
  const handler = ({ value }) => {
    if (value !== 'good') throw new Error('x'.repeat(300));
    consumer.stop();
  };
  await consumer.run(handler, { retries: 0, deadLetter });
}

test.each([undefined, Buffer.alloc(32, 7)])(
  'a message whose headers leave no room still becomes a dead letter, which can be read (%#)',
  async (encryptionKey) => {
    const { client, target } = await broker.topic();
    const source = { ...target, encryptionKey };
    const headers = Object.fromEntries(range(371).map((at) => [`h${1000 + at}`.slice(1), 'v'.repeat(255)]));
    await (await client.producer({ ...source, compression: 'gzip' })).send('bad'.repeat(100), { headers });
    await runToGood(client, source, 'dead');

    const letters = await client.consumer({ ...source, topic: 'dead', codec });
    const { value: letter } = await letters[Symbol.asyncIterator]().next();
    const keptCount = Object.keys(letter.headers).filter((key) => key in headers).length;
    expect(letter.value).toBe('bad'.repeat(100));
    expect(letter.headers).toMatchObject({ 'galgo-offset': 0n, 'galgo-dropped-headers': 371 - keptCount });
    expect(keptCount).toBeGreaterThan(365);
  },
);

test.each(['replicated', 'persisted'])(
  'the dead-letter topic of a %s topic is as durable',
  async (durability) => {
    const { client, target } = await broker.topic(1, { durability });
    await client.send(target, ['bad']);
    await runToGood(client, target, 'dead');
    const { options, defaultedOptions, messageCount } = await client.getTopic(target.stream, 'dead');
    expect(new Map([...defaultedOptions, ...options]).get('durability').value).toBe(durability);
    expect(messageCount).toBe(1);
  },
);

test("a consumer's own topic is refused for its dead letters, by name or by id", async () => {
  const { client, target } = await broker.topic();
  const { id } = await client.getStream(target.stream);
  await client.send(target, ['bad']);
  for (const deadLetter of ['topic', target, { stream: id, topic: 0 }]) {
    await expect(runToGood(client, target, deadLetter)).rejects.toThrow('the topic that is being read');
  }
  await runToGood(client, target, { stream: `${target.stream}-dead`, topic: 'topic', create: true });
});

/** A member of `g` that has fetched `a0 a1 a2` and `b0 b1 b2`, of two partitions, and is stuck on its second message. */
async function stuckMember(client, target, commit, whenReleased = () => {}) {
  for (const partitionId of [0, 1]) {
    await client.send(
      { ...target, partitionId },
      range(3).map((at) => `${'ab'[partitionId]}${at}`),
    );
  }
  const member = await client.consumer({ ...target, group: 'g', codec, commit });
  const started = [];
  const release = new Wakeup();
  const running = member.run(
    async ({ value }) => {
      if (started.push(value) !== 2) return;
      await release.wait();
      whenReleased();
    },
    { delayMs: 1 },
  );
  await expect.poll(() => started.length).toBe(2);
  return { member, started, running, release: release.wake };
}

test.each([
  ['afterHandling', 'ends', () => {}],
  ['manual', 'ends', () => {}],
  ['afterHandling', 'throws', () => expect.unreachable()],
])(
  'nothing starts on a partition that moved while a handler ran (%s, it %s)',
  async (commit, _, whenReleased) => {
    const { client, target } = await broker.topic(2);
    const { member, started, running, release } = await stuckMember(client, target, commit, whenReleased);
    const other = await broker.client();
    const second = await other.consumer({ ...target, group: 'g', codec });
    const taken = [];
    void second.run(({ value }) => taken.push(value));
    await expect.poll(() => taken.at(-1), { timeout: 10_000 }).toMatch(/2$/);
    const [lost, kept] = taken[0][0] === 'a' ? 'ab' : 'ba';
    await client.ping();
    release();
    await client.send({ ...target, partitionId: 'ab'.indexOf(kept) }, [`${kept}3`]);
    await expect.poll(() => started).toContain(`${kept}3`);
    member.stop();
    await running;
    expect(started.slice(2).filter((value) => value.startsWith(lost))).toEqual([]);
  },
);

test('nothing starts on what a member had fetched before it lost its connection', async () => {
  const { client: other, target } = await broker.topic(2);
  const { client, relay } = await broker.relayed();
  const { member, started, running, release } = await stuckMember(client, target, 'manual');
  relay.cut();
  expect(await take(await other.consumer({ ...target, group: 'g', codec }), 6)).toHaveLength(6);
  release();
  await other.send({ ...target, partitionId: 0 }, ['last']);
  await expect.poll(() => started).toContain('last');
  member.stop();
  await running;
  expect(started.slice(2)).toEqual(['last']);
});
