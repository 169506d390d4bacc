import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { strFromU8, unzipSync } from 'fflate';
import { expect, test } from 'vitest';
import { ROOT, sharedBroker } from './support.js';

const galgo = sharedBroker();

test("Iggy's quick start works with galgo in place of iggy", async () => {
  const login = `-u ${ROOT.username} -p ${ROOT.password}`;
  const printed = await galgo.script(
    `--transport tcp --username ${ROOT.username} --password ${ROOT.password} stream create dev`,
    'stream list',
    'stream get dev',
    'topic create dev sample 2 none',
    'topic list dev',
    'topic get dev sample',
    `${login} message send --partition-id 1 dev sample "hello world"`,
    'message send --partition-id 1 dev sample "lorem ipsum"',
    'message poll --consumer 1 --offset 0 --message-count 2 --auto-commit dev sample 1',
  );
  expect(printed).toMatch(/Key hash +murmur3/);
  expect(printed).toMatch(/\n1 +0 +\S+ +hello world\n1 +1 +\S+ +lorem ipsum\n$/);
  const stored = await galgo.admin.getOffset({ stream: 'dev', topic: 'sample', partitionId: 1, consumer: 1 });
  expect(stored.storedOffset).toBe(1);
});

test('streams, topics and partitions are changed, purged and deleted', async () => {
  await galgo.script(
    's c shop',
    'stream update shop store',
    'topic create store orders 2 none 1day 12h -m 2GiB --set durability=persisted',
    'topic update store orders sales none -m 3GiB',
    'partition create store sales 3',
    'partition delete store sales 1',
    'message send -p 0 store sales gone',
    'message flush store sales 0 --fsync',
    'segment delete store sales 0 1',
    'topic purge store sales',
  );
  expect(await galgo.json('topic get store sales')).toMatchObject({
    partitionCount: 4,
    messageCount: 0,
    messageExpiry: 36 * 3600e6,
    maxSizeBytes: 3 * 2 ** 30,
    durability: 'persisted',
  });
  await galgo.script('topic delete store sales', 'stream purge store', 'stream delete store');
  expect(await galgo.admin.getStream('store')).toBeUndefined();
});

test('seed fills a new stream, and a group shows its lag', async () => {
  await galgo.script(
    'seed --messages 250',
    'consumer-offset set -k consumer-group readers sample orders 0 9',
  );
  const group = await galgo.json('consumer-group get sample orders readers');
  expect(group.lag).toBe(240);
  expect(group.partitions.map(({ storedOffset }) => storedOffset)).toEqual([9, null, null]);
  expect((await galgo.run('seed')).code).toBe(1);
  expect((await galgo.admin.getStream('sample')).messageCount).toBe(750);
});

test("a group's lag and offsets are those that its members commit and resume from", async () => {
  const { admin } = galgo;
  await galgo.script('stream create work', 'topic create work jobs', 'consumer-group create work jobs crew');
  const place = { stream: 'work', topic: 'jobs', partitionId: 0 };
  const asMember = { ...place, group: 'crew' };
  await admin.send(place, ['a', 'b', 'c', 'd']);
  await admin.joinGroup('work', 'jobs', 'crew');
  await admin.storeOffset(asMember, 2);
  await galgo.ok('consumer-offset set -k external-group crew work jobs 0 99');
  expect((await galgo.json('consumer-group get work jobs crew')).lag).toBe(1);
  expect((await galgo.json('consumer-offset get -k consumer-group crew work jobs 0')).storedOffset).toBe(2);

  const rewind = 'consumer-offset set -k consumer-group crew work jobs 0 0';
  expect((await galgo.run(rewind)).code).toBe(1);
  await admin.leaveGroup('work', 'jobs', 'crew');
  await galgo.ok(rewind);
  await admin.joinGroup('work', 'jobs', 'crew');
  expect([...(await admin.poll({ ...asMember, from: 'next' }))].map(({ offset }) => offset)).toEqual([
    1, 2, 3,
  ]);
  expect((await admin.getOffset({ ...asMember, external: true })).storedOffset).toBe(99);
});

test('a user has the permissions that were given, and no others', async () => {
  await galgo.script(
    'user create ada first-secret -g r_str -s 7:s_msg#2:p_msg',
    'user password ada first-secret second-secret',
  );
  expect(await galgo.ok('user get ada')).toContain('-g read_streams -s 7:send_messages#2:poll_messages');
  expect((await galgo.run('-u ada -p second-secret stream list')).code).toBe(0);
  expect((await galgo.run('-u ada -p second-secret stream create hers')).code).toBe(4);
});

test('the commands that only look print what the broker knows', async () => {
  const printed = await galgo.script(
    'ping -c 2',
    'me',
    'client list',
    'cluster metadata',
    'options topic',
    'stats -o toml',
  );
  for (const part of [
    /answered in.*\n.*answered in/,
    /Transport +tcp/,
    /leader/,
    /key_hash +murmur3/,
    /streamCount = \d/,
  ]) {
    expect(printed).toMatch(part);
  }
  const { path } = await galgo.json('snapshot -o reports');
  const files = Object.values(unzipSync(readFileSync(join(galgo.directory, path)))).map((bytes) =>
    strFromU8(bytes),
  );
  expect(files.length).toBeGreaterThan(0);
  expect(files.join()).not.toContain(ROOT.password);
});

test.concurrent.for([
  ['stream frobnicate', 2, /unknown command/],
  ['topic create dev t 1 none 5dayz', 2, /Give a duration/],
  ['topic create dev t -m lots', 2, /Give a size/],
  ['message poll dev sample 0', 2, /Say where to start/],
  ['-u keeper -p wrong me', 4, /password/],
  ['topic list nowhere', 5, /nowhere/],
  ['stream get \u001b[2J', 5, /no stream \\u001b\[2J/],
])('galgo %j exits with %i', async ([line, code, message], { expect }) => {
  expect(await galgo.run(line)).toEqual({ code, stdout: '', stderr: expect.stringMatching(message) });
});

test("server_default in a topic's update restores the broker's default, and what is left out stays", async () => {
  await galgo.script(
    'stream create defaults',
    'topic create defaults a 1 none 7days -m 10GiB',
    'topic create defaults b 1 none 7days -m 10GiB',
    'topic update defaults a a none server_default',
    'topic update defaults b b -m server_default',
  );
  expect(await galgo.admin.getTopics('defaults')).toMatchObject([
    { messageExpiry: Infinity, maxSizeBytes: 10 * 2 ** 30 },
    { messageExpiry: 7 * 86_400e6, maxSizeBytes: Infinity },
  ]);
});
