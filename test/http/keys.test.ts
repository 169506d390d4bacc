import { expect, test } from 'vitest';
import { murmur2 } from '../../dist/kernel/key-hash.js';
import { at } from '../core/harness.js';
import { base64, httpBroker, TOPIC } from './support.js';

const NDJSON = { 'content-type': 'application/x-ndjson' };
const BINARY = Buffer.of(0xff, 0, 0xfe);
const header = (name, value) => ({
  key: { kind: 'string', value: base64(name) },
  value: { kind: 'string', value: base64(value) },
});

async function withTopic(topic = {}) {
  const context = await httpBroker();
  const { root, url } = context;
  await root('POST /streams', { name: 's' });
  expect((await root('POST /streams/s/topics', { name: 't', ...topic })).status).toBe(200);
  const poll = async (query = '') => (await root(`GET ${TOPIC}/messages?count=9999&${query}`)).json.messages;
  /** The first `count` events that have data. */
  const events = async (query, count) => {
    const { body } = await fetch(`${url}${TOPIC}/events?access_token=${root.token}&${query}`);
    let text = '';
    for await (const chunk of body.pipeThrough(new TextDecoderStream())) {
      text += chunk;
      const found = [...text.matchAll(/(?:event: (.*)\n)?id: (.*)\ndata: (.*)\n\n/g)];
      if (found.length >= count)
        return found.map(([, name, id, data]) => ({ name, id, data: JSON.parse(data) }));
    }
  };
  return { ...context, poll, events };
}

const shown = ({ key, payload, deleted }) => [key && atob(key), deleted ?? atob(payload)];

test('keys and tombstones are kept from every way of sending, and shown in polls and events', async () => {
  const { root, poll, events } = await withTopic();
  const routed = { kind: 'messages_key', value: base64('routed') };
  const sends = [
    [
      'messages',
      {
        messages: [
          { payload: '', key: base64('own') },
          { key: base64('own'), deleted: true },
          { payload: '' },
        ],
      },
    ],
    [
      'messages',
      {
        partitioning: routed,
        messages: [{ payload: base64('a') }, { payload: base64('b'), key: base64('own') }, { deleted: true }],
      },
    ],
    ['publish?key=shared&partition_id=0', 'c\nd'],
    ['publish?key=shared&deleted=true', ''],
    ['publish?key_field=id', '{"id":7}\r\n{"id":"x"}', NDJSON],
    ['publish?key_separator=%09', 'k\tv\tw\nempty\t'],
    [`publish?key_encoding=base64&key=${encodeURIComponent(base64(BINARY))}`, 'e'],
  ];
  for (const [route, ...request] of sends)
    expect((await root(`POST ${TOPIC}/${route}`, ...request)).status).toBe(201);

  expect((await poll()).map(shown)).toEqual([
    ['own', ''],
    ['own', true],
    [undefined, ''],
    ['routed', 'a'],
    ['own', 'b'],
    ['routed', true],
    ['shared', 'c'],
    ['shared', 'd'],
    ['shared', true],
    ['7', '{"id":7}'],
    ['x', '{"id":"x"}'],
    ['k', 'v\tw'],
    ['empty', ''],
    [BINARY.toString('latin1'), 'e'],
  ]);
  const data = (await events('from=start', 14)).map(({ data }) => [
    data.key,
    data.key_encoding,
    data.deleted,
  ]);
  expect([...data.slice(0, 3), data[13]]).toEqual([
    ['own', 'utf8', undefined],
    ['own', 'utf8', true],
    [undefined, undefined, undefined],
    [base64(BINARY), 'base64', undefined],
  ]);

  const refusals = [
    ['messages', { messages: [{ deleted: true }] }, /message 0: A tombstone needs a key/],
    [
      'messages',
      { messages: [{ deleted: true, key: 'AA==', payload: 'AA==' }] },
      /A tombstone has no payload/,
    ],
    ['messages', { messages: [{ key: 'AA==' }] }, /at payload/],
    ['messages', { messages: [{ key: '', payload: '' }] }, /A key has 1 to 65535 bytes/],
    ['publish?key=k&deleted=true', 'body', /a key and no body/],
    ['publish?key=k&key_field=id', 'a', /only one of/],
    ['publish?key_field=id', 'a', /Check the Content-Type/],
    ['publish?key_separator=:', 'a:1\nb', /Line 2 needs a key/],
    ['publish?key_field=id', '{"id":1}\n{"id":9007199254740993}', /Line 2 needs a key/, NDJSON],
  ];
  for (const [route, body, reason, headers] of refusals) {
    const { status, json } = await root(`POST ${TOPIC}/${route}`, body, headers);
    expect([status, json.reason]).toEqual([400, expect.stringMatching(reason)]);
  }
  expect(await poll()).toHaveLength(14);
});

test('empty and long headers stand apart from those that Iggy reads, and can be sent back', async () => {
  const { root, poll, events } = await withTopic();
  const all = [header('short', 'a'), header('empty', ''), header('baggage', 'b'.repeat(8192))];
  await root(`POST ${TOPIC}/messages`, { messages: [{ payload: '', user_headers: all }] });
  await root(`POST ${TOPIC}/messages`, { messages: await poll() });

  const expected = { user_headers: all.slice(0, 1), wide_headers: all.slice(1) };
  expect(await poll()).toMatchObject([expected, expected]);
  expect((await events('from=start', 2))[1].data.user_headers).toEqual(all);
});

test.each([30, 3000])('each of %i messages goes to the partition of its own key', async (count) => {
  const { root, poll } = await withTopic({
    partitions_count: 3,
    options: { key_hash: 'murmur2', deduplication: true },
  });
  const messages = Array.from({ length: count }, (_, index) => ({
    id: index + 1,
    key: base64(`key ${index % 11}`),
    ...(index % 7 === 0 ? { deleted: true, payload: '' } : { payload: base64(`${index}`) }),
  }));
  const { json } = await root(`POST ${TOPIC}/messages`, { messages: [...messages, messages[5]] });

  expect(json.confirmations.map(({ partition_id }) => partition_id)).toEqual([0, 1, 2]);
  expect(json.confirmations.flatMap(({ duplicates = [] }) => duplicates)).toMatchObject([{ index: count }]);
  for (const id of [0, 1, 2]) {
    const own = messages.filter(({ key }) => murmur2(Buffer.from(key, 'base64')) % 3 === id);
    expect((await poll(`partition_id=${id}`)).map(shown)).toEqual(own.map(shown));
  }
});

test('whoever manages a topic may compact it, and nobody else', async () => {
  const { tcp, root, logIn } = await withTopic({ options: { cleanup: 'compact' } });
  const statuses = [];
  for (const manage_topics of [true, false]) {
    const user = { username: `user-${manage_topics}`, password: 'secret' };
    await tcp.createUser(user);
    await root(`PUT /users/${user.username}/permissions`, { permissions: { global: { manage_topics } } });
    const call = await logIn(user);
    statuses.push((await call('POST /manage/topics.compact', { stream: 's', topic: 't' })).status);
  }
  expect(statuses).toEqual([200, 403]);
});

test('polls and events cross the gaps of a compacted topic, and tell of no loss', async () => {
  const { root, tcp, poll, events } = await withTopic({ options: { cleanup: 'compact', key_header: 'id' } });
  const publish = (lines) => root(`POST ${TOPIC}/publish?key_separator=:`, lines);
  await publish('a:0\nb:1\na:2\nc:3');
  await publish('c:4\nc:5');
  await tcp.send(at(0), [{ payload: '6', headers: { id: 'c' } }]);
  const keyless = await root(`POST ${TOPIC}/publish`, 'no key');
  expect([keyless.status, keyless.json.code]).toEqual([400, 'key_required']);
  expect((await root('POST /manage/topics.compact', { stream: 's', topic: 't' })).status).toBe(200);

  const offsetsFrom = async (offset) => (await poll(`value=${offset}`)).map(({ header }) => header.offset);
  expect(await Promise.all([0, 3, 7].map(offsetsFrom))).toEqual([[1, 2, 6], [6], []]);
  const followed = await events('last_event_id=0:0', 3);
  expect(followed.map(({ name, data }) => name ?? data.key + data.payload)).toEqual(['b1', 'a2', 'c6']);
  expect(await events(`last_event_id=${followed[1].id}`, 1)).toEqual([followed[2]]);
});
