import { readdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Batch } from '../../dist/client/index.js';
import { BatchHeader, FrameFormat } from '../../dist/kernel/layouts.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { FreshRecords } from '../../dist/shards/worker/fresh-records.js';
import { RawClient } from '../net/raw-client.js';
import { startTestBroker } from '../support/broker.js';
import { FIRST_PARTITION, openWithTopic } from '../support/topic.js';

const DIALECTS = ['0.6', '0.8', '0.9', '0.10'];
const CANNOT_READ_MESSAGE = 4011;
const payloads = (mark, count = 50, bytes = 1000) =>
  Array.from({ length: count }, (_, index) => `${mark} ${index} `.padEnd(bytes, 'x'));

function segmentOf({ path }) {
  const directory = join(path, 'streams/0/topics/0/partitions/0');
  return join(
    directory,
    readdirSync(directory).find((name) => name.endsWith('.log')),
  );
}

/** Every writer's batch as every reader gets it: whole, in part, and with the next. */
async function repliesOf(broker) {
  const replies = [];
  for (const dialect of DIALECTS) {
    const client = await RawClient.open(broker, dialect);
    for (let offset = 0; offset < 50 * DIALECTS.length; offset += 50) {
      for (const count of [50, 49, 51]) {
        const { status, body } = await client.ask(client.poll(offset, count));
        // The poll header of 0.10 ends with the catalog's position, which a start moves.
        replies.push([status, body.length, body.subarray(dialect === '0.10' ? 40 : 0).toString('base64')]);
      }
    }
  }
  return replies;
}

test('a fresh record goes out as the same bytes that a verified read gives', async () => {
  const broker = await startTestBroker();
  await openWithTopic(broker);
  for (const dialect of DIALECTS) {
    const client = await RawClient.open(broker, dialect);
    expect((await client.ask(client.send(...payloads(dialect)))).status).toBe(0);
  }
  const fresh = await repliesOf(broker);
  await broker.close();
  expect(fresh.every(([status, bytes]) => status === 0 && bytes > 49_000)).toBe(true);
  expect(await repliesOf(await startTestBroker({ system: { path: broker.path } }))).toEqual(fresh);
});

test('only the process that checked a record serves it unchecked', async () => {
  const broker = await startTestBroker();
  await openWithTopic(broker);
  const client = await RawClient.open(broker, '0.8');
  await client.ask(client.send(...payloads('first')));
  await client.ask(client.send('second'));
  const segment = segmentOf(broker);
  const stored = readFileSync(segment);
  stored.write('FIRST', stored.indexOf('first 7'));
  writeFileSync(segment, stored, { flag: 'r+' });

  expect((await client.ask(client.poll(0, 50))).body.includes('FIRST 7')).toBe(true);
  expect((await client.ask(client.poll(0, 49))).status).toBe(CANNOT_READ_MESSAGE);
  await broker.close();
  const later = await RawClient.open(await startTestBroker({ system: { path: broker.path } }), '0.8');
  expect((await later.ask(later.poll(0, 50))).status).toBe(CANNOT_READ_MESSAGE);
});

test('a fresh record whose file was cut short is not served, and commits nothing', async () => {
  const broker = await startTestBroker();
  const admin = await openWithTopic(broker);
  await admin.send(FIRST_PARTITION, payloads('cut'));
  truncateSync(segmentOf(broker), 10_000);

  const poll = { ...FIRST_PARTITION, consumer: 'c', from: 'next', count: 50, autoCommit: true };
  await expect(admin.poll(poll)).rejects.toMatchObject({ code: 'cannotReadMessage' });
  expect(await admin.getOffset({ ...FIRST_PARTITION, consumer: 'c' })).toBeUndefined();
});

test('a check holds for a minute, and for its own partition', () => {
  const kernel = new PrivateKernel();
  const { bytes, count } = Batch.of(payloads('timed'));
  const batchAt = kernel.reserve(bytes.length + BatchHeader.sizeBytes) + BatchHeader.sizeBytes;
  kernel.bytes.set(bytes, batchAt);
  const at = kernel.admit(FrameFormat.batched, batchAt, batchAt + bytes.length, count, 0, 1);
  kernel.sealHeader(at);
  let nowMs = 5;
  const fresh = new FreshRecords({ nowMs: () => nowMs });
  expect(fresh.has(kernel, at, 3)).toBe(false);
  fresh.add(kernel, at, 3);

  nowMs += 59_999;
  expect([fresh.has(kernel, at, 3), fresh.has(kernel, at, 4)]).toEqual([true, false]);
  nowMs += 1;
  expect(fresh.has(kernel, at, 3)).toBe(false);
});
