import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import asc from 'assemblyscript/asc';
import { describe, expect, test } from 'vitest';
import { connect } from '../../dist/client/index.js';
import { startTestBroker } from '../support/broker.js';
import { sharedPostgres, skipPostgres } from './postgres-server.js';
import { connectorsFile, eventually, example, messagesOf, shows } from './support.js';

const TOPIC = { stream: 's', topic: 't' };
const contentOf = ({ key, deleted, payload }) => [key?.toString(), deleted ? null : String(payload)];

async function host(document, files = {}) {
  const file = connectorsFile(document, files);
  const client = await connect((await startTestBroker({ shards: { count: 1 }, connectors: { file } })).url);
  return Object.assign(client, { written: (name) => readFileSync(join(dirname(file), name), 'utf8') });
}

test('a source feeds a compacted topic, and sinks leave tombstones out or mark them', async () => {
  const rows = ['{"id":7,"n":1}', '{"n":2}', '{"id":7,"gone":"2026-01-31"}', '{"id":8,"n":3,"gone":0}'];
  const keyFields = { key_field: 'id', deleted_field: 'gone' };
  const fileAt = (path) => ({ ...TOPIC, plugin: 'file', options: { path } });
  const transforms = [
    { plugin: 'filter', field: 'n' },
    { plugin: 'delete', fields: ['id'] },
  ];
  await using client = await host(
    {
      sources: { feed: { ...fileAt('in'), ...keyFields, cleanup: 'compact' } },
      sinks: { plain: fileAt('plain'), marked: { ...fileAt('marked'), ...keyFields, transforms } },
    },
    { in: `${rows.join('\n')}\n` },
  );
  await shows(client, 'plain', {
    delivered: 2,
    filtered: 1,
    notice: expect.stringContaining('deleted_field'),
  });
  await shows(client, 'marked', { delivered: 3, filtered: 0 });
  await shows(client, 'feed', { deadLettered: 1 });
  expect((await messagesOf(client, 's', 't')).map(contentOf)).toEqual([
    ['7', rows[0]],
    ['7', null],
    ['8', rows[3]],
  ]);
  expect((await messagesOf(client, 's', 'feed.dead'))[0].headers['galgo-error']).toMatch(/no key.*compacted/);
  expect(client.written('plain')).toBe(`${rows[0]}\n${rows[3]}\n`);
  expect(client.written('marked')).toBe(
    '{"n":1,"id":"7","gone":false}\n{"id":"7","gone":true}\n{"n":3,"gone":false,"id":"8"}\n',
  );
});

test("a WebAssembly transform changes keys, a tombstone's too, and a sink takes no gap for a loss", async () => {
  const source = `${readFileSync(example('mask-digits.ts'), 'utf8')}
    export function transform_key(at: usize, length: i32): u64 {
      input[0] ^= 0x20;
      return (u64(at) << 32) | u64(length);
    }`;
  const { binary } = await asc.compileString(source);
  const plugin = `import { appendFileSync } from 'node:fs';
    export const sink = (_, { directory }) => ({
      takesTombstones: true,
      write(records) {
        appendFileSync(directory + '/out', records.map((each) => [each.key, each.value, each.deleted]).join(';') + ';');
      },
    });`;
  const transforms = [{ plugin: 'wasm', path: 'mask.wasm' }];
  const own = { ...TOPIC, plugin: './own.mjs', transforms, batch_size: 1 };
  await using client = await host({ sinks: { own } }, { 'mask.wasm': binary, 'own.mjs': plugin });
  await client.createStream('s');
  await client.createTopic('s', 'filling', { options: { cleanup: 'compact' } });
  const messages = [...'abbbc'].map((key, offset) => ({ key, payload: `"n${offset}"` }));
  await client.send({ stream: 's', topic: 'filling' }, [...messages, { key: 'c', deleted: true }]);
  await client.manage('topics.compact', { stream: 's', topic: 'filling' });
  await client.updateTopic('s', 'filling', { name: 't' });
  await shows(client, 'own', { delivered: 3, skipped: 0, lag: 0, notice: null });
  expect(client.written('out')).toBe('A,n*,;B,n*,;C,,true;');
});

describe.skipIf(skipPostgres)('with PostgreSQL', () => {
  const postgres = sharedPostgres();

  test('tombstones delete rows in order, and one that fits no row is a dead letter with its key', async () => {
    await postgres.query('CREATE TABLE stock (shop text, item int, count int, PRIMARY KEY (shop, item))');
    const options = {
      url: postgres.url,
      table: 'stock',
      key_columns: ['shop', 'item'],
      tombstones: 'delete',
    };
    await using client = await host({ sinks: { rows: { ...TOPIC, plugin: 'postgres', options } } });
    const shop = "o'; DROP TABLE stock; --";
    const set = (item, count) => ({
      key: JSON.stringify([shop, item]),
      payload: JSON.stringify({ shop, item, count }),
    });
    const remove = (item) => ({ key: JSON.stringify([shop, item]), deleted: true });
    const many = Array.from({ length: 1200 }, (_, index) => index + 10);
    await client.producer({ ...TOPIC, create: true });
    await client.send(TOPIC, [
      ...[set(1, 1), set(2, 1), remove(1), remove(2), set(1, 2), remove('x'), { key: 'odd', deleted: true }],
      ...many.map((item) => set(item, 0)),
      ...many.map(remove),
    ]);
    await shows(client, 'rows', { delivered: 2405, deadLettered: 2 });
    await eventually(async () =>
      expect(await postgres.query('SELECT * FROM stock')).toEqual([{ shop, item: 1, count: 2 }]),
    );
    expect((await messagesOf(client, 's', 'rows.dead')).map(contentOf)).toEqual([
      [remove('x').key, null],
      ['odd', null],
    ]);
  });
});
