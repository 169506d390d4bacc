import fs from 'node:fs';
import { expect, test } from 'vitest';
import { namedConsumerKey } from '../../dist/core/topics/consumer-keys.js';
import { partitionDirectory } from '../../dist/log/data-directory.js';
import { Keyring } from '../../dist/log/keyring.js';
import { MessageLog } from '../../dist/log/message-log/index.js';
import { connect } from '../damage/support.js';
import { startTestBroker } from '../support/broker.js';
import { Rig, soundCopyOf } from './support.js';

const placeOf = (topic) => ({ stream: 's', topic, partitionId: 0 });

async function readWhole(client, topic) {
  const found = [];
  for (let from = 0; ; from = found.at(-1)[0] + 1) {
    const polled = await client.poll({ ...placeOf(topic), from: { offset: from } });
    if (polled.count === 0) return found;
    for (const { offset, key, deleted, payload, headers } of polled)
      found.push([
        offset,
        key?.toString(),
        deleted ? null : `${payload}`.trim(),
        ...Object.entries(headers ?? {}),
      ]);
  }
}

test.each([
  ['broker', undefined],
  ['packed', '11'.repeat(32)],
])('the directory "%s" of format 2 opens whole', async (name, key) => {
  const keyring = new Keyring(key ? [Buffer.from(key, 'hex')] : []);
  const path = await soundCopyOf(`format-2/${name}`, keyring);
  const broker = await startTestBroker({ system: { path }, encryption: key && { key } });
  const client = await connect(broker);
  expect(await readWhole(client, 'events')).toEqual([
    [1, undefined, 'no key'],
    [2, 'routed', 'by routing key'],
    [3, 'named', 'by header', ['id', 'named']],
    [4, 'own', '', ['baggage', 'b'.repeat(300)], ['empty', '']],
    [5, 'own', null],
  ]);
  const kept = [
    [3, 'c', 'c1'],
    [4, 'a', 'a3'],
    [5, 'b', null],
    [6, 'd', 'd1'],
  ];
  expect(await readWhole(client, 'table')).toEqual(kept);
  expect((await client.getTopics('s')).map(({ messageCount }) => messageCount)).toEqual([5, 4]);
  expect(await client.getOffset({ ...placeOf('table'), consumer: 'audit' })).toMatchObject({
    storedOffset: 3,
  });
  await client.send(placeOf('table'), [{ key: 'c', payload: 'c2' }]);
  await client.manage('topics.compact', { stream: 's', topic: 'table' });
  expect(await readWhole(client, 'table')).toEqual([...kept.slice(1), [7, 'c', 'c2']]);
  await broker.close();

  const noteOf = async (topicId, consumerKey) => {
    const directory = partitionDirectory(path, 0, topicId, 0);
    const incarnation = Number(fs.readdirSync(directory)[0].split('.')[1]);
    return (await Rig.open({ directory, incarnation, keyring })).offsets.noteOf(consumerKey);
  };
  expect(await noteOf(0, 7)).toEqual({ name: 'seven', epoch: 99, metadata: Buffer.from('metadata') });
  expect(await noteOf(1, namedConsumerKey('audit'))).toMatchObject({ name: 'audit' });
});

test("a MessageLog's directory of format 2 opens whole", async () => {
  const log = await MessageLog.open(await soundCopyOf('format-2/message-log'));
  const entries = await log.readSlice(0);
  await log.close();
  expect(entries.map(({ key, payload, deleted }) => [key?.toString(), `${payload}`, deleted])).toEqual([
    ['a', 'one', undefined],
    [undefined, 'two', undefined],
    ['a', '', true],
  ]);
});
