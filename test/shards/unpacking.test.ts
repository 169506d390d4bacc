import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { RecordHeader } from '../../dist/kernel/layouts.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { GZIP, newKey, segmentIn, startWith } from '../at-rest/support.js';
import { FIRST_PARTITION, openConnection, openWithTopic, readAll, textsOf } from '../support/topic.js';

test.each([
  ['encrypted', {}],
  ['encrypted and compressed', GZIP],
])('%s batches of any size, with and without keys, are read back from disk', async (_, options) => {
  const key = newKey();
  const broker = await startWith(key);
  const client = await openWithTopic(broker, { options });
  const texts = [1, 20, 400_000, 3, 9000, 700_000, 2].map((bytes) => randomBytes(bytes).toString('hex'));
  await Promise.all(
    texts.map((payload, at) => client.send(FIRST_PARTITION, [at % 2 ? { payload, key: 'k' } : payload])),
  );
  await broker.close();
  const read = await readAll(await openConnection(await startWith(key, broker.path)));
  expect(read.join() === texts.join()).toBe(true);
});

test('a record that does not inflate to its stated size fails only the poll that starts there', async () => {
  const broker = await startWith('none');
  const client = await openWithTopic(broker, { options: GZIP });
  const texts = ['a', 'b', 'c'].map((letter) => letter.repeat(2000));
  for (const text of texts) await client.send(FIRST_PARTITION, [text]);
  await broker.close();

  const { file, bytes } = segmentIn(broker.path);
  const kernel = new PrivateKernel();
  const startAt = kernel.reserve(bytes.length);
  kernel.bytes.set(bytes, startAt);
  const sizeOf = (recordAt) => kernel.view.getUint32(recordAt + RecordHeader.recordBytesAt, true);
  const at = startAt + sizeOf(startAt);
  const bodyAt = at + RecordHeader.sizeBytes;
  kernel.view.setUint32(bodyAt, kernel.view.getUint32(bodyAt, true) + 1, true);
  const checksum = kernel.hash(bodyAt, sizeOf(at) - RecordHeader.sizeBytes);
  kernel.view.setBigUint64(at + RecordHeader.bodyChecksumAt, checksum, true);
  kernel.sealHeader(at);
  writeFileSync(file, kernel.bytes.subarray(startAt, startAt + bytes.length));

  const reader = await openConnection(await startWith('none', broker.path));
  const poll = async (offset) =>
    textsOf(await reader.poll({ ...FIRST_PARTITION, from: { offset }, count: 3 }));
  expect(await poll(0)).toEqual([texts[0]]);
  await expect(poll(1)).rejects.toThrow('size that it states');
  expect(await poll(2)).toEqual([texts[2]]);
});
