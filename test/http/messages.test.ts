import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { at, inTopic } from '../core/harness.js';
import { base64, httpBroker, TOPIC, withHttpTopic } from './support.js';

const MAX_U64 = 2n ** 64n - 1n;
const payloads = async (tcp, partitionId = 0) =>
  [...(await tcp.poll({ ...at(partitionId), count: 100_000 }))].map(({ payload }) => payload.toString());
const typed = (type) => ({ 'content-type': type });

test('ids of 128 bits, headers and limits of 64 bits are exact in both directions', async () => {
  const { root, tcp } = await withHttpTopic({ partitionCount: 2 });
  const ids = [2n ** 128n - 1n, 2n ** 64n + 1n];
  const headers = [
    {
      key: { kind: 'string', value: base64('n') },
      value: { kind: 'uint64', value: base64(Buffer.alloc(8, 255)) },
    },
  ];
  const sent = await root(
    `POST ${TOPIC}/messages`,
    `{"partitioning":{"kind":"partition_id","value":"AQAAAA=="},
      "messages":[{"id":${ids[0]},"payload":"AP8=","user_headers":${JSON.stringify(headers)}}]}`,
  );
  expect(sent.json.confirmations).toMatchObject([{ partition_id: 1, base_offset: 0 }]);
  await tcp.send(at(1), [{ id: ids[1], payload: 'é', headers: { n: MAX_U64 } }]);

  const [first] = await tcp.poll(at(1));
  expect([first.id, [...first.payload], first.headers]).toEqual([ids[0], [0, 255], { n: MAX_U64 }]);
  const { text, json } = await root(`GET ${TOPIC}/messages?partition_id=1`);
  expect([...text.matchAll(/"id":(\d+)/g)].map(([, id]) => BigInt(id))).toEqual(ids);
  expect(json.messages[1]).toMatchObject({
    header: { offset: 1, payload_length: 2 },
    payload: base64('é'),
    user_headers: headers,
  });

  await root(`PUT ${TOPIC}`, `{"name":"t","message_expiry":5000000,"max_topic_size":${MAX_U64}}`);
  await root(`PUT ${TOPIC}`, { name: 't' });
  expect((await root(`GET ${TOPIC}`)).text).toMatch(
    new RegExp(`"message_expiry":5000000,.*"max_topic_size":${MAX_U64},`),
  );
});

test("headers in Iggy 0.6's form are stored, and those in no known form are refused", async () => {
  const { root, tcp } = await withHttpTopic();
  const send = async (headers) =>
    (await root(`POST ${TOPIC}/messages`, { messages: [{ payload: base64('a'), headers }] })).status;
  const region = { kind: 'string', value: base64('eu') };
  expect([await send({ region }), await send(null), await send({ region: 'eu' })]).toEqual([201, 201, 400]);
  expect([...(await tcp.poll(at(0)))].map(({ headers }) => headers)).toEqual([{ region: 'eu' }, {}]);
});

test('permissions and odd names come back as they were sent', async () => {
  const { root, tcp } = await withHttpTopic();
  const permissions = {
    global: { read_users: true },
    streams: { 0: { topics: { 0: { send_messages: true } } } },
  };
  expect(
    (await root('POST /users', { username: 'ann', password: 'secret', permissions })).json,
  ).toMatchObject({ permissions });
  expect((await tcp.getUser('ann')).permissions.streams[0].topics).toMatchObject([
    { sendMessages: true, pollMessages: false },
  ]);
  const name = 'a/b "ü"?%';
  await root('POST /streams', { name });
  expect((await root(`GET /streams/${encodeURIComponent(name)}`)).json.name).toBe(name);
  expect((await root('GET /streams/missing')).status).toBe(404);
});

test('plain bodies become messages, however their text was saved', async () => {
  const { root, tcp } = await withHttpTopic();
  const lines = ['{"n":12345678901234567890123}', '"é😀"'];
  const marked = `\ufeff${lines.join('\r\n\r\n')}\r\n`;
  const bodies = [
    lines.join('\n'),
    marked,
    Buffer.from(marked, 'utf16le'),
    Buffer.from(marked, 'utf16le').swap16(),
  ];
  for (const type of ['application/x-ndjson', 'text/plain', 'application/x-www-form-urlencoded']) {
    for (const body of bodies) await root(`POST ${TOPIC}/publish`, body, typed(type));
  }
  await root(`POST ${TOPIC}/publish`, '\ufeff[1,\r\n2]\r\n', typed('Application/JSON; charset=utf-8'));
  await root(`POST ${TOPIC}/publish`, '\0\r\n', typed('application/octet-stream'));
  expect(await payloads(tcp)).toEqual([...Array(12).fill(lines).flat(), '[1,\n2]', '\0\r\n']);
});

test('a key reaches the same partition as it does over TCP', async () => {
  const { root, tcp } = await withHttpTopic({ partitionCount: 16 });
  for (const key of ['a', 'bé', 'c']) {
    const partitioning = { kind: 'messages_key', value: base64(key) };
    const replies = [
      await root(`POST ${TOPIC}/publish?key=${key}`, 'x'),
      await root(`POST ${TOPIC}/messages`, { partitioning, messages: [{ payload: 'eA==' }] }),
    ];
    const { partitionId } = await tcp.send({ ...inTopic, key }, ['x']);
    expect(replies.map(({ json }) => json.confirmations[0].partition_id)).toEqual([partitionId, partitionId]);
  }
});

test('a bad request is refused with its cause, and stores nothing', async () => {
  const { root, stranger, tcp, broker } = await withHttpTopic({ http: { max_request_size: '256 KiB' } });
  const one = (message) => ({ messages: [{ payload: 'YQ==' }, message] });
  const field = { kind: 'uint32', value: 'AA==' };
  for (const [path, body, status, cause, type = 'text/plain'] of [
    ['publish', '1\n{', 400, 'Line 2 is not JSON', 'application/x-ndjson'],
    ['publish', Buffer.of(0x61, 0xe9, 0x62), 400, 'not valid UTF-8'],
    ['publish', '', 400, 'no message'],
    ['publish', 'a', 400, 'Content-Type', 'image/png'],
    ['publish', 'a\n'.repeat(100_001), 400, '100000 messages'],
    ['publish', 'a'.repeat(300_000), 413, 'limit of 262144'],
    ['publish?partition=1', 'a', 400, 'partition'],
    ['publish?partition_id=7', 'a', 404, '7'],
    ['messages', one({ payload: 'not base64!' }), 400, 'message 1, at payload'],
    ['messages', one({ payload: 'YQ==', id: -1 }), 400, '2^128'],
    [
      'messages',
      one({ payload: 'YQ==', user_headers: [{ key: field, value: field }] }),
      400,
      'cannot have 1 bytes',
    ],
    ['messages', '['.repeat(100_000), 400, 'not JSON'],
  ]) {
    const reply = await root(`POST ${TOPIC}/${path}`, body, typed(type));
    expect([reply.status, reply.json.reason]).toEqual([status, expect.stringContaining(cause)]);
  }
  expect((await stranger('POST /users/login', { username: 'a'.repeat(5000) })).status).toBe(413);
  expect(await payloads(tcp)).toEqual([]);
  expect(broker.logs.filter(({ err }) => err)).toEqual([]);
});

test('large sends and polls, more than the budget holds at once, lose nothing', async () => {
  const { root, tcp } = await withHttpTopic();
  const lines = Array.from({ length: 2000 }, (_, index) => String(index).padEnd(500, '.'));
  await root(`POST ${TOPIC}/messages`, { messages: lines.map((line) => ({ payload: base64(line) })) });
  expect(await payloads(tcp)).toEqual(lines);
  const polls = await Promise.all(Array.from({ length: 8 }, () => root(`GET ${TOPIC}/messages?count=2000`)));
  for (const { json } of polls) expect(json.messages.map(({ payload }) => atob(payload))).toEqual(lines);
});

test('every example in server.http succeeds', async () => {
  const { stranger, as } = await httpBroker();
  const [, ...examples] = readFileSync(new URL('../../server.http', import.meta.url), 'utf8')
    .replaceAll('{{topic}}', '/streams/shop/topics/orders')
    .replaceAll('{{url}}', '')
    .replaceAll('{{password}}', 'iggy')
    .split('\n###');
  expect(examples.length).toBeGreaterThan(10);
  let call = stranger;
  for (const example of examples) {
    const [head, body] = example.trim().split('\n\n');
    const type = /Content-Type: (.*)/.exec(head)?.[1];
    const { status, json, text } = await call(/^[A-Z]+ \/.*/m.exec(head)[0], body, type && typed(type));
    expect(status, text).toBeLessThan(300);
    if (json?.access_token) call = as(json.access_token.token);
  }
});

test("a send's reply names the messages that were duplicates, and their offsets", async () => {
  const { root, tcp } = await httpBroker({ topic: { deduplication: true } });
  await tcp.createStream('s');
  await tcp.createTopic('s', 't');
  const send = async (...ids) => {
    const messages = ids.map((id) => ({ id, payload: base64('a') }));
    return (await root(`POST ${TOPIC}/messages`, { messages })).json.confirmations[0];
  };
  expect(await send(1, 2)).not.toHaveProperty('duplicates');
  expect(await send(1, 3, 2, 4)).toMatchObject({
    base_offset: 2,
    duplicates: [
      { index: 0, offset: 0 },
      { index: 2, offset: 1 },
    ],
  });
});
