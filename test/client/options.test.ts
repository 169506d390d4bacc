import { expect, test } from 'vitest';
import { Connection, codecs } from '../../dist/client/index.js';
import { sharedBroker, take, warnings } from './setup.js';

const broker = sharedBroker();

test('a misspelt option is ignored with one warning, which names the nearest', async () => {
  const { client, target } = await broker.topic();
  const path = `/${target.stream}/topic`;
  const heard = warnings('GALGO_UNKNOWN_OPTION');
  await client.consumer({ ...target, groupId: 'g' });
  await client.consumer({ ...target, groupId: 'g', unset: undefined });
  await broker.client({ timeout: 5, reconnect: { retrys: 1 } });
  await (await Connection.open({ ...broker.login, user: 'ann' })).close();
  await client.send({ ...target, partition: 0 }, [{ payload: 'a', header: {} }], { timeoutMS: 1 });
  await client.poll({ ...target, limit: undefined, autocommit: true });
  await client.createTopic(target.stream, 'other', { partitions: 3 });
  await client.replier(path, { concurency: 1 }, () => 'pong');
  await (await client.requestor(path, { codec: codecs.string })).request('ping', { header: {} });
  const subscriber = await client.subscriber(path, { form: 'new', from: 'first' });
  await subscriber.run(() => subscriber.stop(), { deadletter: 'dead' });
  await (await client.producer({ ...target, linger: 5 })).send('a', { keys: 'ann' });
  await client.createUser({
    username: 'ann',
    password: 'secret',
    permissions: { global: { readStream: true } },
  });

  expect(heard[0]).toBe('A consumer has no option "groupId", so it is ignored. The nearest is group.');
  expect(heard.map((text) => /"(\w+)".* (\w+)\.$/.exec(text).slice(1).join(' '))).toEqual([
    'groupId group',
    'timeout timeoutMs',
    'retrys retries',
    'user username',
    'partition partitionId',
    'header headers',
    'timeoutMS timeoutMs',
    'autocommit autoCommit',
    'partitions partitionCount',
    'concurency concurrency',
    'codec replyCodec',
    'header headers',
    'form from',
    'deadletter deadLetter',
    'linger lingerMs',
    'keys key',
    'readStream readStreams',
  ]);
});

test.each(['json', 'msgpack'])(
  '%s with checkOnSend refuses a value that its readers would refuse',
  async (name) => {
    const { client, target } = await broker.topic();
    const check = (value) => {
      if (typeof value.id !== 'number') throw new Error('id must be a number');
      return value;
    };
    const codec = codecs[name](check, { checkOnSend: true });
    const producer = await client.producer({ ...target, codec });
    await expect(producer.send({ id: 'one' })).rejects.toMatchObject({
      code: 'invalidArgument',
      message: expect.stringContaining('id must be a number'),
    });
    expect(await producer.send({ id: 1 })).toMatchObject({ offset: 0 });
    expect(await take(await client.consumer({ ...target, codec }), 1)).toEqual([{ id: 1 }]);
    expect(() => codecs[name](check).encode({ id: 'one' })).not.toThrow();
  },
);

test('the check on sending sees what JSON makes of a value', () => {
  const codec = codecs.json((value) => value.toFixed(), { checkOnSend: true });
  expect(() => codec.encode(Number.NaN)).toThrow("fails its codec's check");
});

test.each([
  ['timeout', () => ({ timeoutMs: 30 })],
  ['aborted', () => ({ signal: AbortSignal.timeout(30) })],
  ['aborted', () => ({ signal: AbortSignal.abort() })],
])('closing with the broker down ends with %s, and fails what is unsent', async (code, limit) => {
  const { target } = await broker.topic();
  const { client, relay } = await broker.relayed();
  const producer = await client.producer(target);
  relay.refuses = true;
  relay.cut();
  const sent = producer.send('a').catch((error) => error);
  await expect(client.close(limit())).rejects.toMatchObject({ code, outcomeUnknown: true });
  expect(await sent).toMatchObject({ code: 'closed' });
});

test('closing within its deadline flushes, and past it gives up on a handler', async () => {
  const { client: other, target } = await broker.topic();
  const path = `/${target.stream}/topic`;
  const prompt = await broker.client();
  (await prompt.producer({ ...target, lingerMs: 60_000 })).write('a');
  await prompt.close({ timeoutMs: 60_000 });
  expect(await other.getTopic(target.stream, 'topic')).toMatchObject({ messageCount: 1 });

  const stuck = await broker.client();
  const signals = [];
  await stuck.replier(path, (_, { signal }) => new Promise(() => signals.push(signal)));
  const reply = (await other.requestor(path)).request('a').catch((error) => error);
  await expect.poll(() => signals.length).toBe(1);
  await expect(stuck.close({ timeoutMs: 10 })).rejects.toMatchObject({ code: 'timeout' });
  expect(signals[0].aborted).toBe(true);
  expect((await reply).code).toMatch(/replierLost|handlerFailed/);
});

test("a slow replier's timeout names the handler", async () => {
  const { client, target } = await broker.topic();
  const path = `/${target.stream}/topic`;
  await client.replier(path, { closeTimeoutMs: 0 }, () => new Promise(() => {}));
  const requestor = await client.requestor(path, { timeoutMs: 30 });
  await expect(requestor.request('a')).rejects.toThrow(`The handler of ${path} did not answer within`);
});

test("a topic's compression can be changed, and applies to later batches", async () => {
  const { client, target } = await broker.topic();
  const sizeAfterSend = async () => {
    await client.send(target, ['a'.repeat(10_000)]);
    return (await client.getTopic(target.stream, target.topic)).sizeBytes;
  };
  const plainBytes = await sizeAfterSend();
  await client.updateTopic(target.stream, target.topic, { options: { compression_algorithm: 'gzip' } });
  expect((await sizeAfterSend()) - plainBytes).toBeLessThan(plainBytes / 10);
});
