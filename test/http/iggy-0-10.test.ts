import { expect, test } from 'vitest';
import { at } from '../core/harness.js';
import { base64, TOPIC, withHttpTopic } from './support.js';

test('options are typed, and an update is a patch that may reset them', async () => {
  const { root } = await withHttpTopic();
  const options = { message_expiry: 60_000_000, max_topic_size: '18446744073709551615' };
  const created = await root('POST /streams/s/topics', { name: 'u', partitions_count: 1, options });
  expect(created.json.options.message_expiry).toEqual({ value: '60000000', kind: 'uint64', explicit: true });
  const patched = async (patch) => {
    const { json } = await root('PUT /streams/s/topics/1', patch);
    return json?.code ?? (await root('GET /streams/s/topics/1')).json;
  };
  expect(await patched({ message_expiry: 120_000_000 })).toMatchObject({
    name: 'u',
    message_expiry: 120_000_000,
  });
  const renamed = await patched({ name: 'v', reset: ['message_expiry'] });
  expect(renamed).toMatchObject({
    name: 'v',
    options: { message_expiry: { explicit: false } },
  });
  expect(await patched({ name: 'v', durability: 'persisted' })).toBe('option_not_updatable');
  expect(await patched({ durabilty: 'persisted' })).toBe('unsupported_option_key');
  expect(await patched({ name: 'w', id: 9, size: '0 B', partitions: [] })).toMatchObject({
    name: 'w',
    id: 1,
  });
});

test('a context keeps sends, polls and offsets from a partition that was made anew', async () => {
  const { root, tcp } = await withHttpTopic({ partitionCount: 2 });
  const { context } = (await root(`GET ${TOPIC}`)).json.partitions[1];
  const partitioning = { kind: 'partition_id', value: base64([1, 0, 0, 0]) };
  const attempts = async () => [
    await root(`POST ${TOPIC}/messages`, { partitioning, context, messages: [{ payload: base64('a') }] }),
    await root(`GET ${TOPIC}/messages?partition_id=1&context=${encodeURIComponent(JSON.stringify(context))}`),
    await root(`PUT ${TOPIC}/consumer-offsets`, { partition_id: 1, offset: 0, context }),
  ];
  const current = await attempts();
  expect(current.map(({ status }) => status)).toEqual([201, 200, 204]);
  expect(current[1].json.context.incarnation).toBe(context.incarnation);
  await tcp.deletePartitions('s', 't', 1);
  await tcp.createPartitions('s', 't', 1);
  await tcp.send(at(1), ['new']);
  expect((await attempts()).map(({ json }) => json?.code)).toEqual(Array(3).fill('stale_incarnation'));
  expect((await root(`GET ${TOPIC}/messages?context=nonsense`)).json.code).toBe('invalid_format');
});

test('deferred polls wait for their count without holding up others, and a stop answers them', async () => {
  const { root, tcp, broker } = await withHttpTopic();
  const waiting = (method, query) => root(`${method} ${TOPIC}/messages/deferred?wait_us=50000000&${query}`);
  const idle = Array.from({ length: 8 }, () => waiting('GET', 'value=3'));
  const pair = waiting('POST', 'kind=next&min_count=2&auto_commit=true');
  await expect.poll(async () => (await tcp.getClients()).length, { timeout: 20_000 }).toBe(10);
  await tcp.send(at(0), ['a']);
  expect((await root(`GET ${TOPIC}/messages`)).json.count).toBe(1);
  await tcp.send(at(0), ['b', 'c']);
  expect((await pair).json.count).toBe(3);
  expect((await root(`GET ${TOPIC}/consumer-offsets`)).json.stored_offset).toBe(2);
  expect((await waiting('GET', 'max_bytes=344')).json.count).toBe(1);
  expect((await waiting('GET', 'min_count=11')).json.code).toBe('invalid_command');
  await broker.close();
  expect((await Promise.all(idle)).map(({ json }) => json.count)).toEqual(Array(8).fill(0));
});
