import { expect, test } from 'vitest';
import { httpBroker, TOPIC, withHttpTopic } from '../http/support.js';

const AMBIGUOUS = {
  status: 400,
  json: { code: 'invalid_identifier', reason: expect.stringContaining('?by=') },
};

test('over HTTP, digits reach an id or a name, and are refused where they could be either', async () => {
  const { root, tcp } = await httpBroker();
  for (const name of ['orders', 'payments', '1', '2024', '007', '5']) await tcp.createStream(name);
  for (const name of ['first', '0']) await tcp.createTopic('2024', name);
  for (const name of ['first', '0']) await tcp.createGroup('2024', 'first', name);
  for (const username of ['ana', '001']) await tcp.createUser({ username, password: 'secret' });
  const nameAt = async (path) => {
    const { json } = await root(`GET ${path}`);
    return json.name ?? json.username ?? json.code;
  };
  const expected = {
    '/streams/0': 'orders',
    '/streams/2024': '2024',
    '/streams/007': '007',
    '/streams/5': '5',
    '/streams/99': 'resource_not_found',
    '/streams/1': 'invalid_identifier',
    '/streams/1?by=id': 'payments',
    '/streams/1?by=name': '1',
    '/streams/2024?by=id': 'resource_not_found',
    '/streams/0?by=nmae': 'invalid_identifier',
    '/streams/2024/topics/0': 'invalid_identifier',
    '/streams/3/topics/0?by=stream:id,topic:name': '0',
    '/streams/3/topics/first/consumer-groups/0': 'invalid_identifier',
    '/streams/3/topics/0/consumer-groups/0?by=id': 'first',
    '/users/001': 'invalid_identifier',
    '/users/001?by=name': '001',
    '/users/1': 'ana',
  };
  const found = await Promise.all(Object.keys(expected).map(async (path) => [path, await nameAt(path)]));
  expect(Object.fromEntries(found)).toEqual(expected);
  expect(await root('DELETE /streams/1')).toMatchObject(AMBIGUOUS);
  expect(await root('POST /streams/2024/topics/0/publish', 'a')).toMatchObject(AMBIGUOUS);
  expect(await root('DELETE /streams/01')).toMatchObject(AMBIGUOUS);
  expect(await root('POST /users/01/password/reset', { new_password: 'fresh' })).toMatchObject(AMBIGUOUS);
  expect(await nameAt('/streams/01')).toBe('payments');
  expect(await tcp.getStreams()).toHaveLength(6);
  expect((await root('GET /streams/3/topics/0/events?by=id&last_event_id=0:99')).json.code).toBe(
    'invalid_offset',
  );
});

test('with http.digits = "id", a name of digits gets in the way of no client that sends ids', async () => {
  const { root, tcp } = await httpBroker({ http: { digits: 'id' } });
  for (const name of ['orders', '0', '7']) await tcp.createStream(name);
  expect((await root('GET /streams/0')).json.name).toBe('orders');
  expect((await root('DELETE /streams/7')).status).toBe(404);
  expect((await root('GET /streams/0?by=name')).json.name).toBe('0');
});

test('what a user has no right to makes nothing ambiguous, and is not given away', async () => {
  const { tcp, logIn } = await httpBroker();
  for (const name of ['secret', 'mine', '1', '0', '2024']) {
    await tcp.createStream(name);
    await tcp.createTopic(name, 't');
  }
  const topics = [{ topicId: 0, sendMessages: true }];
  const sender = { username: 'sender', password: 'secret' };
  await tcp.createUser({
    ...sender,
    permissions: { streams: [1, 3].map((streamId) => ({ streamId, topics })) },
  });
  const user = await logIn(sender);
  const send = async (stream) => (await user(`POST /streams/${stream}/topics/0/publish`, 'a')).status < 300;
  expect([await send(1), await send(0)]).toEqual([true, true]);
  expect((await tcp.getStreams()).map(({ messageCount }) => messageCount)).toEqual([0, 1, 0, 1, 0]);
  expect((await user('GET /streams/2024')).text).toBe((await user('GET /streams/2025')).text);
});

test("a consumer's digits are refused where an offset is stored under them as a name", async () => {
  const { root, tcp } = await withHttpTopic();
  const partition = { stream: 's', topic: 't', partitionId: 0 };
  await tcp.send(partition, ['a', 'b', 'c']);
  const store = (query, offset) =>
    root(`PUT ${TOPIC}/consumer-offsets${query}`, { consumer_id: '7', partition_id: 0, offset });
  await store('', 0);
  await store('?by=consumer:name', 1);
  const stored = async (consumer) => (await tcp.getOffset({ ...partition, consumer })).storedOffset;
  const poll = `GET ${TOPIC}/messages?consumer_id=7&partition_id=0`;
  expect(await store('', 2)).toMatchObject(AMBIGUOUS);
  expect(await root(`DELETE ${TOPIC}/consumer-offsets/7?partition_id=0`)).toMatchObject(AMBIGUOUS);
  expect(await root(`${poll}&auto_commit=true`)).toMatchObject(AMBIGUOUS);
  expect([await stored(7), await stored('7')]).toEqual([0, 1]);
  expect((await root(poll)).json.messages).toHaveLength(3);
  expect((await root(`${poll}&kind=next&by=name`)).json.messages).toHaveLength(1);
  expect((await root(`${poll}&kind=next&by=id`)).json.messages).toHaveLength(2);
});
