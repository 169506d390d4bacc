import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { sharedBroker } from './support.js';

const galgo = sharedBroker();
beforeAll(() => galgo.admin.createStream('s'));

const HOSTILE = '\x1b[2J\nforged';
const read = async (topic, partitionId = 0) =>
  Array.from(
    await galgo.admin.poll({ stream: 's', topic, partitionId, from: 'first' }),
    ({ key, deleted, payload }) => [key?.toString('latin1'), deleted ? null : String(payload)],
  );

test('keys and tombstones are sent, shown as text, saved and sent again', async () => {
  const hostileHex = Buffer.from(HOSTILE).toString('hex');
  const long = 'k'.repeat(300);
  await galgo.script(
    'topic create s keyed --cleanup compact --compaction-min-age 1h',
    'topic create s copy',
    'message send s keyed -m tea 3.10',
    `message send s keyed -m ${long} far`,
    `message send s keyed --key-separator = --key-encoding hex 0xff00=a=b ${hostileHex}=`,
    'message delete s keyed tea',
    'message poll s keyed 0 --first -m 9 --output-file saved',
    'message send s copy --input-file saved',
  );
  const all = [
    ['tea', '3.10'],
    [long, 'far'],
    ['\xff\0', 'a=b'],
    [HOSTILE, ''],
    ['tea', null],
  ];
  expect(await read('keyed')).toEqual(all);
  expect(await read('copy')).toEqual(all);

  const poll = (flags) => `message poll --offset 2 -m 9 ${flags}`;
  const [table, plain, raw, json] = (
    await galgo.script(
      poll('s keyed 0'),
      poll('s copy 0'),
      poll('s copy 0 --raw'),
      poll('s copy 0 --raw -k'),
      poll('s copy 0 --json'),
    )
  ).split(/^(?=Partition|a=b|\[$)/m);
  expect(table).toMatch(/Key +Payload\n.*0xff00 +a=b\n.*\\u001b\[2J\\nforged +\n.*tea +\(deleted\)\n$/);
  expect(plain).toMatch(/Time +Payload\n.*Z {2}a=b\n.*\n.*Z {2}\(deleted: tea\)\n$/);
  expect(raw).toBe(`a=b\n\n\ufffd\0\ta=b\n${HOSTILE}\t\ntea\n`);
  expect(JSON.parse(json)).toMatchObject([
    { key: '/wA=', keyEncoding: 'base64', deleted: false },
    { key: HOSTILE, keyEncoding: 'utf8', payload: '', deleted: false },
    { key: 'tea', deleted: true },
  ]);
});

test("each line goes to its key's partition, and one with no key is named", async () => {
  await galgo.admin.createTopic('s', 'spread', { partitionCount: 3 });
  const keys = [...'abcdefgh'];
  const lines = `\ufeff${keys.map((key) => `${key}\tline\r\n`).join('')}  \r\nkeyless\r\nz\tnever\r\n`;
  writeFileSync(join(galgo.directory, 'lines'), Buffer.from(lines, 'utf16le'));
  expect(await galgo.run('message send s spread --key-separator \\t --input-file lines')).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/line 10: it has no "\\t" after its key. Sent before that: 8 messages/),
  });
  for (const key of keys) {
    const { partitionId } = await galgo.admin.send({ stream: 's', topic: 'spread', key }, ['routed']);
    expect(await read('spread', partitionId)).toContainEqual([key, 'line']);
  }
});

test('after compaction, gaps are no loss, no lag and no part of the last few', async () => {
  const place = { stream: 's', topic: 'gaps', partitionId: 0 };
  await galgo.admin.createTopic('s', 'gaps', { options: { cleanup: 'compact' } });
  await galgo.admin.send(
    place,
    [...'abccccdddd'].map((key, offset) => ({ key, payload: `${key}${offset}` })),
  );
  await galgo.admin.createGroup('s', 'gaps', 'g');
  await galgo.admin.storeOffset({ ...place, group: 'g' }, 0);
  expect(
    await galgo.script(
      'topic compact s gaps',
      'message poll s gaps 0 --offset 2 -m 9 --raw',
      'message tail s gaps --last 3 -m 3 --raw',
      'consumer-group get s gaps g',
    ),
  ).toMatch(/removed 6 of 10 messages. It holds 4 in .*\nc5\nd9\nb1\nc5\nd9\n.*^Lag +3$/ms);

  const metrics = await galgo.admin.inspect('metrics.prometheus');
  expect(metrics).toMatch(/^galgo_group_lag_messages\{.*"gaps".*\} 3$/m);
  expect(metrics).toMatch(/^galgo_compacted_messages_total\{.*\} 6$/m);
  expect(metrics).toMatch(/^galgo_skipped_messages_total\{.*\} 0$/m);
});
