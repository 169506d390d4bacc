import { expect, onTestFinished, test } from 'vitest';
import { declaredCall } from '../../dist/client/commands/declared-calls.js';
import { codecs, connect } from '../../dist/client/index.js';
import { Wakeup } from '../../dist/client/wakeup.js';
import { NO_CONTEXT } from '../../dist/protocol/records.js';
import { ROOT } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { Site } from '../torture/site.js';
import { range, take, warnings } from './setup.js';

const target = { stream: 'shop', topic: 'orders' };
const OLD = range(6).map((at) => `old ${at}`);
const NEW = range(6).map((at) => `new ${at}`);
const NAMES = ['after', 'interval', 'on poll', 'waiting', 'handler', 'manual', 'behind'];
const SETTINGS = { SHARDS_COUNT: 1, STORAGE_SYNC_INTERVAL: '1h' };
const eventually = (read) => expect.poll(read, { timeout: 30_000, interval: 10 });

/** A broker whose topic has the first two of `OLD`, and ways back to that. */
async function startSite() {
  const site = new Site(scratchDirectory());
  onTestFinished(() => site.close());
  const port = await site.open();
  const client = async (options) => {
    const opened = await connect({ reconnect: { delayMs: 5, maxDelayMs: 20 }, ...options });
    onTestFinished(() => opened.close({ timeoutMs: 1000 }).catch(() => {}));
    return opened;
  };
  let admin = await client({ url: await site.start(SETTINGS) });
  const token = await admin.createToken('tests');
  await admin.createStream(target.stream);
  await admin.createTopic(target.stream, target.topic);
  await admin.createGroup(target.stream, target.topic, 'g');
  await admin.send(target, OLD.slice(0, 2));
  // A consumer's first commit syncs the log. Made now, it leaves what follows to the power cut.
  for (const consumer of ['g', ...NAMES]) {
    const place = {
      ...target,
      consumerKind: consumer === 'g' ? 'group' : 'consumer',
      consumer,
      partitionId: 0,
    };
    await admin.run(declaredCall('commit', { ...place, context: NO_CONTEXT, nextOffset: 0, epoch: 0 }));
  }
  const ways = {
    'a power cut': () => site.cutUnsynced(site.tails[0], 0),
    'a restore': () => site.restore(),
    'a kill': () => {},
  };
  return {
    site,
    client: () => client({ port, token }),
    send: (values) => admin.send(target, values),
    stored: async (who) => (await admin.getOffset({ ...target, ...who, partitionId: 0 }))?.storedOffset,
    /** The new messages are there before any reader is let in, so that each old offset names one of them. */
    async goBack(way) {
      site.isShut = true;
      await site.end('SIGKILL');
      await ways[way]();
      admin = await client({ port: Number(new URL(await site.start(SETTINGS)).port), token });
      expect(await admin.send(target, NEW)).toMatchObject({ firstOffset: 2 });
      site.isShut = false;
    },
  };
}

/** Notes values and jumps in one list, and stays busy with `busyAt` until `release`. */
async function startReader(client, options, busyAt) {
  const events = [];
  const messages = [];
  const released = new Wakeup();
  const onRewound = (jump) => events.push(jump);
  const consumer = await client.consumer({ ...target, codec: codecs.string, onRewound, ...options });
  const running = consumer.run(async (message) => {
    events.push(message.value);
    messages.push(message);
    if (message.value === busyAt) await released.wait();
  });
  const stop = () => {
    consumer.stop();
    return running;
  };
  return { consumer, events, messages, release: released.wake, stop };
}

test.each(['a power cut', 'a restore'])(
  'after %s every kind of reader is told, and gets all the messages that took the lost offsets',
  async (way) => {
    const { site, client, send, stored, goBack } = await startSite();
    const heard = warnings('GALGO_REWOUND');
    const unread = await (await client()).subscriber('/shop/orders', { codec: codecs.string });
    if (way === 'a restore') await site.backUp();
    await send(OLD.slice(2));
    const late = await (await client()).subscriber('/shop/orders', { codec: codecs.string });
    const busy = await Promise.all(
      [
        { group: 'g' },
        { name: 'after' },
        { name: 'interval', commit: 'interval', commitIntervalMs: 5 },
        { name: 'on poll', commit: 'onPoll' },
        { from: 'first' },
      ].map(async (options) => startReader(await client(), options, 'old 5')),
    );
    const readers = [...busy, await startReader(await client(), { name: 'waiting' })];
    for (const { events } of readers) await eventually(() => events).toEqual(OLD);

    await goBack(way);
    for (const { release } of busy) release();
    const jump = { partitionId: 0, fromOffset: 6, toOffset: 2 };
    for (const { events, stop } of readers) {
      await eventually(() => events).toEqual([...OLD, jump, ...NEW]);
      await stop();
    }
    for (const who of [
      { group: 'g' },
      { consumer: 'after' },
      { consumer: 'interval' },
      { consumer: 'on poll' },
    ])
      expect(await stored(who)).toBe(7);
    expect(await take(unread, 6)).toEqual(NEW);
    expect(await take(late, 6)).toEqual(NEW);
    expect(heard).toEqual([expect.stringMatching(/"orders".*went back from offset 6 to 2/)]);
  },
);

test('no offset of a lost history is committed, by a handler that ends late or by hand', async () => {
  const { client, send, stored, goBack } = await startSite();
  await send(OLD.slice(2));
  const handler = await startReader(await client(), { name: 'handler' }, 'old 5');
  const manual = await startReader(await client(), { name: 'manual', commit: 'manual' }, 'old 5');
  const member = await startReader(await client(), { group: 'g', commit: 'manual' }, 'old 5');
  const behind = await startReader(await client(), { name: 'behind', commit: 'manual' }, 'old 0');
  for (const { events } of [handler, manual, member]) await eventually(() => events).toEqual(OLD);
  await eventually(() => behind.events).toEqual(['old 0']);
  await goBack('a power cut');

  const stopped = handler.stop();
  handler.release();
  await stopped;
  expect(await stored({ consumer: 'handler' })).toBe(1);

  for (const upTo of [
    { partitionId: 0, offset: 5 },
    manual.messages[5],
    undefined,
    { partitionId: 0, offset: 5 },
  ]) {
    await manual.consumer.commit(upTo);
    expect(await stored({ consumer: 'manual' })).toBe(1);
  }

  // By now offset 5 has been delivered again, as another message.
  member.release();
  await eventually(() => member.events.at(-1)).toBe('new 5');
  await member.consumer.commit(member.messages[5]);
  expect(await stored({ group: 'g' })).toBe(1);
  await member.consumer.commit(member.messages.at(-1));
  await member.consumer.commit(member.messages[5]);
  expect(await stored({ group: 'g' })).toBe(7);

  // Of what it had prefetched, only what the partition still has is delivered.
  await behind.consumer.commit();
  behind.release();
  await eventually(() => behind.events).toEqual([
    ...OLD.slice(0, 2),
    expect.objectContaining({ toOffset: 2 }),
    ...NEW,
  ]);
});

test('a kill that loses nothing repeats nothing, and a start beyond the end outlasts it', async () => {
  const { client, goBack } = await startSite();
  const readers = [await startReader(await client(), { group: 'g' }), await startReader(await client(), {})];
  const ahead = await startReader(await client(), { from: { offset: 7 } });
  for (const { events } of readers) await eventually(() => events).toHaveLength(2);
  await goBack('a kill');
  for (const { events } of readers) await eventually(() => events).toEqual([...OLD.slice(0, 2), ...NEW]);
  await eventually(() => ahead.events).toEqual(['new 5']);
});

test("a start at a time goes by the broker's clock, when that is behind", async () => {
  const site = new Site(scratchDirectory());
  onTestFinished(() => site.close());
  const port = await site.open();
  await site.start(SETTINGS, { afterMs: 0, byMs: -3_600_000 });
  const client = await connect({ port, ...ROOT, reconnect: { delayMs: 5, maxDelayMs: 20 } });
  onTestFinished(() => client.close());
  const producer = await client.producer({ ...target, create: true });
  const { consumer, events } = await startReader(client, { group: 'g', from: new Date(Date.now() - 60_000) });
  await eventually(() => consumer.partitionIds).toEqual([0]);
  await producer.send('early');
  await eventually(() => client.getOffset({ ...target, group: 'g', partitionId: 0 })).toMatchObject({
    storedOffset: 0,
  });
  await site.end('SIGKILL');
  await site.start(SETTINGS);
  await producer.send('in time');
  await eventually(() => events).toEqual(['in time']);
});
