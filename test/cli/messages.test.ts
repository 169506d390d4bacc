import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { sharedBroker } from './support.js';

const galgo = sharedBroker({ GALGO_LIMITS_MAX_POLL_SIZE: '256 KiB' });
beforeAll(() => galgo.admin.createStream('s'));

async function newTopic(topic, partitionCount = 1) {
  await galgo.admin.createTopic('s', topic, { partitionCount });
  return {
    send: (partitionId, ...messages) => galgo.admin.send({ stream: 's', topic, partitionId }, messages),
    read: async () => [...(await galgo.admin.poll({ stream: 's', topic, from: 'first' }))],
  };
}

const save = (name, content) => writeFileSync(join(galgo.directory, name), content);

test('a file with a BOM, CRLF or in UTF-16 is sent as a clean one is', async () => {
  const topic = await newTopic('text');
  const windows = '\ufeffcafé\r\n\r\n犬 🐕\r\n';
  const files = [
    'café\n犬 🐕',
    windows,
    Buffer.from(windows, 'utf16le'),
    Buffer.from(windows, 'utf16le').swap16(),
  ];
  for (const [index, content] of files.entries()) save(`${index}.txt`, content);
  await galgo.script(...files.map((_, index) => `message send s text --input-file ${index}.txt`));
  expect(await galgo.ok('message send s text', files[2])).toContain('Skipped 1 empty line');
  expect((await topic.read()).map(({ payload }) => String(payload))).toEqual(
    Array(5).fill(['café', '犬 🐕']).flat(),
  );

  const legacy = await galgo.run('message send s text', Buffer.from('café au lait\n', 'latin1'));
  expect(legacy).toMatchObject({ code: 1, stderr: expect.stringContaining('code page') });
});

test('a big file stays in order in one partition, is polled whole, and a closed pipe ends quietly', async () => {
  await newTopic('big', 3);
  const text = Array.from({ length: 30_000 }, (_, line) => `${line} ${'x'.repeat(100)}\n`).join('');
  save('big.txt', text);
  const { partitionId } = await galgo.json('message send s big --input-file big.txt');
  const poll = `message poll --first -m 99999 --raw s big ${partitionId}`;
  expect((await galgo.ok(poll)) === text).toBe(true);

  const reader = galgo.start(poll);
  await reader.until(/^0 x/);
  reader.child.stdout.destroy();
  expect(await reader.ended).toMatchObject({ code: 0, stderr: '' });
});

test('saved messages are sent again with their bytes, ids and headers', async () => {
  const [from, to] = [await newTopic('from'), await newTopic('to')];
  await from.send(0, Buffer.from([0, 255, 10, 13]));
  await galgo.script(
    'message send s from -H a:string:x:y,b:uint8:255 -H c:int128:-5,d:bool:true tagged',
    'message poll --first -m 9 s from 0 --output-file saved.bin',
    'message send s to --input-file saved.bin',
  );
  const contents = (messages) => messages.map(({ id, payload, headers }) => ({ id, payload, headers }));
  expect(contents(await to.read())).toEqual(contents(await from.read()));
  expect(await galgo.json('message poll --first -m 9 s to 0')).toMatchObject([
    { encoding: 'base64', payload: 'AP8KDQ==' },
    { encoding: 'utf8', payload: 'tagged', headers: { a: 'x:y', b: 255, c: '-5', d: true } },
  ]);

  save('cut.bin', readFileSync(join(galgo.directory, 'saved.bin')).subarray(0, -1));
  expect((await galgo.run('message send s to --input-file cut.bin')).stderr).toMatch(
    /cut short\. Sent before that: 1 message\./,
  );
  expect((await galgo.run('message send s to -H b:uint8:256 x')).code).toBe(2);
});

test('control characters in payloads and headers are printed as escapes', async () => {
  await (await newTopic('noisy')).send(0, {
    payload: '\u001b[2J\u009b\n\u202e',
    headers: { '\u0007': '\u009b' },
  });
  const printed = await galgo.script('message poll -f -s s noisy 0', 'message poll -f --json s noisy 0');
  expect(printed).toContain('\\u001b[2J\\u009b\\n\\u202e  {"\\u0007":"\\u009b"}');
  expect(printed).toMatch(/^[ -~\n]*$/);
});

test('tail shows the last messages, then follows every partition, new ones too', async () => {
  const topic = await newTopic('live', 2);
  await topic.send(0, 'old', 'recent');
  const tail = galgo.start('message tail --last 1 --raw s live');
  await tail.until(/recent\n/);
  await topic.send(1, 'new');
  await tail.until(/new\n/);
  await galgo.admin.createPartitions('s', 'live', 1);
  await topic.send(2, 'added');
  await tail.until(/added\n/);
  tail.child.kill('SIGINT');
  expect(await tail.ended).toEqual({ code: 0, stdout: 'recent\nnew\nadded\n', stderr: '' });
  expect(await galgo.json('message tail --first -m 1 -p 0 s live')).toMatchObject({
    offset: 0,
    payload: 'old',
  });
});

test('a saved file is sent again whole, though some of its payloads are empty', async () => {
  const { admin } = galgo;
  await admin.createStream('hollow');
  for (const name of ['from', 'to']) await admin.createTopic('hollow', name);
  const sent = ['', 'a', '', 'b'];
  await admin.send({ stream: 'hollow', topic: 'from' }, sent);
  await galgo.script(
    'message poll --first -m 10 --output-file hollow.bin hollow from 0',
    'message send --input-file hollow.bin hollow to',
  );
  const copied = await galgo.json('message poll --first -m 10 hollow to 0');
  expect(copied.map(({ payload }) => payload)).toEqual(sent);
});

test('a poll by time takes a leap day, and refuses a day that does not exist', async () => {
  await (await newTopic('days')).send(0, 'later');
  expect(await galgo.ok('message poll s days 0 --timestamp 2024-02-29T00:00+01:00')).toContain('later');
  const refused = await galgo.run('message poll s days 0 --timestamp 2025-02-29T00:00Z');
  expect(refused).toMatchObject({ code: 2, stderr: expect.stringContaining('no such day') });
});
