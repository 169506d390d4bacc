import { appendFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { connect } from '../../dist/client/index.js';
import { sampleOf } from '../metrics/support.js';
import { startTestBroker } from '../support/broker.js';
import { connectorsFile, eventually, messagesOf, send, serve, shows } from './support.js';

async function host(file) {
  const broker = await startTestBroker({
    shards: { count: 1 },
    storage: { sync_interval: '1h' },
    connectors: { file },
  });
  return Object.assign(await connect(broker.url), { logs: broker.logs });
}

async function hostHook(answer, settings = {}) {
  const options = { url: `http://${await serve(answer)}` };
  const hook = { plugin: 'http', stream: 's', topic: 't', max_retry_delay: '250ms', options, ...settings };
  return host(connectorsFile({ sinks: { hook } }));
}

const numbers = (count) => Array.from({ length: count }, (_, index) => String(index));

test('a sink whose every record is refused stops and says why, and goes on in order once they are taken', async () => {
  let isKeyRight = false;
  const taken = [];
  await using client = await hostHook((_, body) =>
    isKeyRight ? [taken.push(body) && 204] : [400, 'wrong key'],
  );
  await send(client, ...numbers(500));
  const error = expect.stringMatching(/refused 20 records in a row.*max_refusals.*400: wrong key/);
  await shows(client, 'hook', { state: 'retrying', lag: 500, error });
  isKeyRight = true;
  await shows(client, 'hook', { state: 'running', delivered: 500, deadLettered: 0 });
  expect(taken.join('')).toBe(`${numbers(500).join('\n')}\n`);
});

test('a run of refusals counts across batches, and ends with a record that is taken', async () => {
  const answer = (_, body) => [body.includes('bad') ? 422 : 204];
  await using client = await hostHook(answer, { batch_size: 1, max_refusals: 3 });
  await send(client, '"bad"', '"bad"', '1', '"bad"', '"bad"', '"bad"', '2');
  await shows(client, 'hook', { state: 'retrying', delivered: 1, deadLettered: 4, lag: 2 });
});

test('a refusal whose text differs each time makes no dead letters either', async () => {
  let requestCount = 0;
  await using client = await hostHook(() => [400, `wrong key, request ${++requestCount}`], {
    max_refusals: 3,
  });
  await send(client, ...numbers(8));
  await eventually(() => expect(requestCount).toBeGreaterThan(30));
  await shows(client, 'hook', { state: 'retrying', deadLettered: 0, lag: 8 });
});

test('a source whose every record is a dead letter says why, until one passes', async () => {
  const rows = {
    plugin: 'file',
    stream: 's',
    topic: 't',
    poll_interval: '50ms',
    options: { path: 'in.csv' },
  };
  const file = connectorsFile({ sources: { rows } }, { 'in.csv': 'id,name\n1,ana\n' });
  await using client = await host(file);
  const error = expect.stringMatching(/Every record is going to .* The first: At byte 0/);
  await shows(client, 'rows', { state: 'standby', deadLettered: 2, error });
  appendFileSync(join(dirname(file), 'in.csv'), '{"id":2}\n');
  await shows(client, 'rows', { state: 'running', delivered: 1, error: null });
});

test('with max_refusals = 0, any number of records become dead letters', async () => {
  await using client = await hostHook(() => [400], { max_refusals: 0 });
  await send(client, ...numbers(30));
  await shows(client, 'hook', { state: 'running', deadLettered: 30 });
});

test('a dead letter keeps the headers that fit, and that of its compression first', async () => {
  await using client = await hostHook(() => [400]);
  const producer = await client.producer({ stream: 's', topic: 't', create: true, compression: 'gzip' });
  const headers = Object.fromEntries(
    numbers(370).map((index) => [`h${index.padStart(4, '0')}`, 'x'.repeat(255)]),
  );
  const value = JSON.stringify('a'.repeat(5000));
  await producer.send(value, { headers });
  await shows(client, 'hook', { deadLettered: 1 });
  const [letter] = await messagesOf(client, 's', 'hook.dead');
  expect(String(gunzipSync(letter.payload))).toBe(value);
  expect(letter.headers).toMatchObject({
    h0000: headers.h0000,
    'galgo-compression': 'gzip',
    'galgo-dropped-headers': 1,
    'galgo-connector': 'hook',
  });
  expect((await client.getTopic('s', 'hook.dead')).options.get('durability').value).toBe('persisted');
});

test('a dead letter is synced also in a topic that is not persisted', async () => {
  await using client = await hostHook(() => [204]);
  await send(client, '1');
  await client.createTopic('s', 'hook.dead');
  const syncCount = async () =>
    sampleOf(await client.inspect('metrics.prometheus'), 'galgo_fsync_duration_seconds_count{shard="0"}');
  await shows(client, 'hook', { delivered: 1, lag: 0 });
  const before = await syncCount();
  await send(client, '2');
  await shows(client, 'hook', { delivered: 2, lag: 0 });
  expect(await syncCount()).toBe(before);
  await send(client, 'not JSON');
  await shows(client, 'hook', { deadLettered: 1 });
  expect(await syncCount()).toBeGreaterThan(before);
});

test('a key_field that no record has is named in the status', async () => {
  const feed = { plugin: 'file', stream: 's', topic: 't', key_field: 'idd', options: { path: 'in' } };
  await using client = await host(connectorsFile({ sources: { feed } }, { in: '7\n{"id": 1}\n' }));
  await shows(client, 'feed', { notice: expect.stringContaining('key_field idd') });
});

test('a file source with a mistyped path says so in its status, until the file is there', async () => {
  const feed = {
    plugin: 'file',
    stream: 's',
    topic: 't',
    poll_interval: '50ms',
    options: { path: 'ordrs.log' },
  };
  const file = connectorsFile({ sources: { feed } }, { 'orders.log': '' });
  await using client = await host(file);
  const error = expect.stringMatching(/no file .*ordrs.log yet. Did you mean orders.log\?/);
  await shows(client, 'feed', { state: 'standby', error });
  writeFileSync(join(dirname(file), 'ordrs.log'), '1\n');
  await shows(client, 'feed', { state: 'running', error: null, delivered: 1 });
  await eventually(() => expect(client.logs.filter(({ msg }) => msg.includes('no file'))).toHaveLength(1));
});
