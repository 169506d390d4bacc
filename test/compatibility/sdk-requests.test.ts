/** HTTP requests as the Java and Rust SDKs of older Iggy releases send them. */
import { expect, test } from 'vitest';
import { at } from '../core/harness.js';
import { base64, TOPIC, withHttpTopic } from '../http/support.js';
import { ROOT } from '../support/broker.js';

const JAVA_6 = { ...ROOT, version: '0.6.30', context: 'java-sdk' };
const JAVA_7 = { ...ROOT, version: 'iggy-java-sdk/0.7.0', context: '0.7.0' };
const JAVA_8 = { ...ROOT, version: 'iggy-java-sdk/0.8.0', context: '0.8.0' };
const RUST_6 = { ...ROOT, version: '0.8.0', context: '' };
const textField = (text) => ({ kind: 'string', value: base64(text) });

/** Unchecked against the OpenAPI document, which describes today's form of a message. */
async function poll(url, { token }, query) {
  const response = await fetch(`${url}${TOPIC}/messages?consumer_id=7&partition_id=0&count=10&${query}`, {
    headers: { authorization: `Bearer ${token}` },
  });
  return (await response.json()).messages;
}

test("an enum's name may be in any letter case", async () => {
  const { logIn, tcp } = await withHttpTopic();
  const java = await logIn(JAVA_6);
  const settings = { message_expiry: 0, max_topic_size: 0, replication_factor: null, name: 'new' };
  const topic = (compression_algorithm) => ({ ...settings, partitions_count: 1, compression_algorithm });
  expect((await java('POST /streams/s/topics', topic('Zip'))).status).toBe(400);
  expect((await java('POST /streams/s/topics', topic('None'))).json.compression_algorithm).toBe('none');
  await java('PUT /streams/s/topics/new', { ...settings, compression_algorithm: 'Gzip' });
  expect((await java('GET /streams/s/topics/new')).json.compression_algorithm).toBe('gzip');

  const user = { username: 'ann', password: 'secret', status: 'Active', permissions: null };
  expect((await java('POST /users', user)).json.status).toBe('active');
  await java('PUT /users/ann', { username: null, status: 'Inactive' });
  expect((await java('GET /users/ann')).json.status).toBe('inactive');

  const user_headers = { color: { kind: 'String', value: base64('red') } };
  await java(`POST ${TOPIC}/messages`, { messages: [{ payload: base64('a'), user_headers }] });
  expect([...(await tcp.poll(at(0)))].map(({ headers }) => headers)).toEqual([{ color: 'red' }]);
});

test("each release gets a message's headers in a form that it reads", async () => {
  const { logIn, as, root, tcp, url } = await withHttpTopic();
  await tcp.send(at(0), [{ payload: 'bare' }, { payload: 'marked', headers: { color: 'red' } }]);
  const headersFor = async (caller, query = 'kind=first') =>
    (await poll(url, caller, query)).map(({ user_headers = 'absent' }) => user_headers);
  const named = { color: textField('red') };
  const listed = [{ key: textField('color'), value: textField('red') }];

  const java = await logIn(JAVA_6);
  expect(await headersFor(java, 'strategy_kind=First')).toEqual(['absent', named]);
  const renewed = await java('POST /users/refresh-token', { token: java.token });
  expect(await headersFor(as(renewed.json.access_token.token))).toEqual(['absent', named]);
  expect(await headersFor(await logIn(RUST_6))).toEqual(['absent', named]);
  expect(await headersFor(await logIn(JAVA_7), 'strategy_kind=First')).toEqual([[], listed]);
  // Java's SDK, of 0.6 or 0.7, after a login that names no version.
  expect(await headersFor(root, 'strategy_kind=First')).toEqual(['absent', listed]);
  for (const login of [ROOT, JAVA_8, { ...ROOT, version: '0.1.0', context: '' }, { ...ROOT, version: 6 }]) {
    expect(await headersFor(await logIn(login))).toEqual([[], listed]);
  }
});

test("Java's SDKs for 0.6 and 0.7 poll from where they ask to", async () => {
  const { logIn, tcp, url } = await withHttpTopic();
  await tcp.send(at(0), [{ payload: 'a' }, { payload: 'b' }, { payload: 'c' }]);
  const java = await logIn(JAVA_7);
  const offsets = async (query) => (await poll(url, java, query)).map(({ header }) => header.offset);
  expect(await offsets('strategy_kind=Offset&strategy_value=2')).toEqual([2]);
  expect(await offsets('strategy_kind=Next&strategy_value=0&auto_commit=true')).toEqual([0, 1, 2]);
  expect(await offsets('strategy_kind=Next&strategy_value=0&auto_commit=true')).toEqual([]);
});

test('only 0.6 and 0.7 may store offset 0 on an empty partition, and they skip no message', async () => {
  const { logIn, root, tcp, url } = await withHttpTopic();
  const store = (caller) =>
    caller(`PUT ${TOPIC}/consumer-offsets`, { consumer_id: '7', partition_id: null, offset: 0 });
  for (const caller of [root, await logIn(JAVA_8)]) {
    expect((await store(caller)).json).toMatchObject({ id: 4100, field: 'offset' });
  }
  for (const java of [await logIn(JAVA_6), await logIn(JAVA_7)]) {
    expect((await store(java)).status).toBe(204);
    const { json } = await java(`GET ${TOPIC}/consumer-offsets?consumer_id=7&partition_id=0`);
    expect(json.stored_offset).toBe(0);
  }
  await tcp.send(at(0), [{ payload: 'first' }]);
  expect(await poll(url, root, 'kind=next')).toMatchObject([{ payload: base64('first') }]);
});

test('an error names the field at fault', async () => {
  const { root } = await withHttpTopic();
  const group = [`POST ${TOPIC}/consumer-groups`, { name: 'g' }];
  const token = ['POST /personal-access-tokens', { name: 'token', expiry: 0 }];
  await root(...group);
  await root(...token);
  const requests = [
    ['name', 'POST /streams', { name: 's' }],
    ['name', 'POST /streams', { name: '' }],
    ['name', 'POST /streams/s/topics', { name: 't' }],
    ['name', 'POST /streams/s/topics', { name: '' }],
    ['name', ...group],
    ['name', ...token],
    ['username', 'POST /users', { username: 'iggy', password: 'secret', status: 'active' }],
    ['stream_id', 'DELETE /streams/none'],
    ['topic_id', 'DELETE /streams/s/topics/none'],
    ['partition_id', `GET ${TOPIC}/messages?partition_id=9`],
    [null, 'DELETE /users/iggy'],
  ];
  for (const [field, endpoint, body] of requests) {
    expect((await root(endpoint, body)).json.field, endpoint).toBe(field);
  }
});
