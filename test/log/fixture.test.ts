import fs from 'node:fs';
import { expect, test } from 'vitest';
import { Connection } from '../../dist/client/index.js';
import { MessageLog } from '../../dist/log/message-log/index.js';
import { startWith } from '../at-rest/support.js';
import { connect, TOPIC, textsFrom } from '../damage/support.js';
import { startTestBroker } from '../support/broker.js';
import { FIRST_PARTITION, readAll } from '../support/topic.js';
import { range, soundCopyOf } from './support.js';

const FIXTURE = new URL('../fixtures/format-1/', import.meta.url);

test("a broker's directory of format 1 opens whole", async () => {
  const broker = await startTestBroker({ system: { path: await soundCopyOf('format-1/broker') } });
  const client = await connect(broker);
  const first = { ...TOPIC, partitionId: 0 };
  expect(await client.getStreams()).toMatchObject([
    { id: 1, name: 'shop' },
    { id: 2, name: 'renamed' },
  ]);
  expect((await client.getTopic('renamed', 'events')).partitions).toHaveLength(2);
  expect(await client.getGroups('renamed', 'events')).toMatchObject([{ name: 'mailers' }]);
  const { options, partitions } = await client.getTopic('shop', 'orders');
  expect(partitions).toHaveLength(4);
  expect(['durability', 'key_hash'].map((key) => options.get(key).value)).toEqual(['persisted', 'xxh32']);

  const messages = [...(await client.poll({ ...first, from: 'first' }))];
  expect(
    messages.map(({ offset, id, payload, headers }) => [offset, id, `${payload}`.trim(), headers]),
  ).toEqual(
    range(4, 12).map((offset) => [offset, BigInt(offset + 1), `order ${offset}`, { city: 'Zürich' }]),
  );
  const byTime = await client.poll({ ...first, from: { timestamp: messages[5].timestamp }, count: 1 });
  expect(byTime.nextOffset).toBe(10);
  expect(await textsFrom(client, 0, 1)).toEqual(['sent', 'once', 'classic', 'legacy']);
  expect([await textsFrom(client, 0, 2), await textsFrom(client, 1, 2)]).toEqual([['before'], ['after']]);
  expect(await textsFrom(client, 0, 3)).toEqual([]);
  expect(await client.getOffset({ ...first, consumer: 'audit' })).toMatchObject({ storedOffset: 5 });
  expect(await client.getOffset({ ...first, group: 'billing' })).toMatchObject({ storedOffset: 7 });

  await client.send(first, [{ id: 12n, payload: 'a repeat' }, 'new']);
  expect(await textsFrom(client, 12)).toEqual(['new']);
  const token = fs.readFileSync(new URL('token', FIXTURE), 'utf8');
  for (const login of [{ token }, { username: 'reader', password: 'reader-password' }]) {
    await (await Connection.open({ url: broker.url, ...login })).close();
  }
});

test("a MessageLog's directory of format 1 opens whole", async () => {
  const log = await MessageLog.open(await soundCopyOf('format-1/message-log'));
  await log.write('four');
  const entries = await log.readSlice(0);
  await log.close();
  expect(entries.map(({ payload }) => `${payload}`)).toEqual(['one', 'two', 'three', 'four']);
});

test('compressed and encrypted data of format 1 opens whole', async () => {
  const client = await connect(await startWith('11'.repeat(32), await soundCopyOf('format-1/packed')));
  await client.send(FIRST_PARTITION, [{ id: 1n, payload: 'a repeat' }, 'new']);
  expect(await readAll(client)).toEqual(['again '.repeat(500), 'short', 'new']);
});
