import { beforeAll, expect, test } from 'vitest';
import { codecs, connect } from '../../dist/client/index.js';
import { KEY_HASHES } from '../../dist/kernel/key-hash.js';
import { ROOT, sharedBroker } from './support.js';

const galgo = sharedBroker();
beforeAll(() => galgo.admin.createStream('s'));

test('keys that came in a header stay deleted, whichever client wrote them', async () => {
  const keys = [...'abcdef'];
  await galgo.script(
    'topic create s people 3 --cleanup compact --key-header id --tombstone-retention 0s',
    ...keys.map((key) => `message send s people --header id=${key} cli`),
  );
  const client = await connect({ url: galgo.env.GALGO_TCP_ADDRESS, ...ROOT });
  try {
    const people = { stream: 's', topic: 'people', codec: codecs.string };
    const producer = await client.producer(people);
    for (const key of keys) {
      // As Iggy's SDKs do from 0.9 on.
      const partitionId = KEY_HASHES.xxh32(Buffer.from(key)) % 3;
      const headers = { idea: 'other', id: key };
      await producer.send('iggy', { headers, partitionId });
      expect(await producer.send('sdk', { headers })).toMatchObject({ partitionId });
      if (key !== 'f') await producer.delete(key);
    }
    await client.manage('topics.compact', { stream: 's', topic: 'people' });
    expect([...(await client.table(people))]).toEqual([['f', 'sdk']]);
    expect((await client.getTopic('s', 'people')).messageCount).toBe(1);
    for (const partitionId of [0, 1, 2])
      expect(await producer.send('', { headers: { id: 'a' }, partitionId })).toMatchObject({ partitionId });
  } finally {
    await client.close();
  }
});

test('a header may be empty, long or hold commas', async () => {
  const baggage = `${'user=ann,'.repeat(40)}plan=pro`;
  const long = 'x'.repeat(300);
  await galgo.script(
    'topic create s traced',
    `message send s traced --header baggage=${baggage} -H empty:string:,long:string:${long} hello`,
  );
  const [message] = await galgo.admin.poll({ stream: 's', topic: 'traced', partitionId: 0, from: 'first' });
  expect(message.headers).toEqual({ baggage, empty: '', long });
});

test('compaction is switched on without a new name, and mistakes name their flags', async () => {
  const printed = await galgo.script(
    'topic create s later --key-header id --set key_hash=murmur2',
    'topic update s later --cleanup compact',
    'topic get s later',
  );
  expect(printed).toMatch(/Topic +later\n.*Key hash +murmur2\n.*Cleanup +compact\n/s);
  expect((await galgo.run('message send s later keyless')).stderr).toContain('Give --message-key');
  expect(await galgo.run('topic update s later --tombstone-retention 7')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--tombstone-retention'),
  });
});

test('a list of keys to delete may have blank lines, and a space around a key draws one warning', async () => {
  await galgo.admin.createTopic('s', 'padded');
  expect(await galgo.run('message delete s padded', 'ann \n  \n bob\n')).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/Sent 2 tombstones.*Skipped 1 empty line/),
    stderr: expect.stringMatching(/^[^\n]*"ann " begins or ends with a space[^\n]*\n$/),
  });
});
