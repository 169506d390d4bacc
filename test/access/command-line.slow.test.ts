import { expect, test } from 'vitest';
import { ROOT, sharedBroker } from '../cli/support.js';

const galgo = sharedBroker();
const refused = (pattern, code = 2) => ({ code, stderr: expect.stringMatching(pattern) });
const streamNames = async () => (await galgo.admin.getStreams()).map(({ name }) => name);

test('digits that are one id and another name are refused, and --by says which', async () => {
  await galgo.script(
    'stream create orders',
    'stream create payments',
    'stream create 1',
    'stream create 2024',
  );
  expect(await galgo.run('stream delete 1')).toMatchObject(
    refused(/"payments".*--by stream:id or --by stream:name/),
  );
  expect(await galgo.run('stream delete 1 --by both')).toMatchObject(refused(/id or name/));
  expect(await streamNames()).toEqual(['orders', 'payments', '1', '2024']);
  await galgo.script(
    'topic create 2024 first',
    'topic create 3 0',
    'message send 3 0 hello --by stream:id,topic:name',
    'stream delete 1 --by name',
    'stream update 1 paid',
  );
  expect(await streamNames()).toEqual(['orders', 'paid', '2024']);
  expect((await galgo.admin.getTopic('2024', '0')).messageCount).toBe(1);
  expect(await galgo.run('topic purge 2024 0')).toMatchObject(refused(/topic 0 is ambiguous/));
});

test('zeros in front never lead a change to an id unasked', async () => {
  const { id } = await galgo.admin.createStream('padded');
  await galgo.admin.createTopic('padded', 't');
  for (const line of [
    `stream delete 00${id}`,
    'topic purge padded 00',
    'consumer-offset delete 07 padded t 0',
  ])
    expect(await galgo.run(line)).toMatchObject(refused(/is known by the name 0/));
  expect(await galgo.script(`stream get 00${id}`, `stream delete 00${id} --by id`)).toContain('padded');
  expect(await streamNames()).not.toContain('padded');
});

test("an offset command does not take a group's name for a consumer's unasked", async () => {
  const { admin } = galgo;
  const at = { stream: 'offsets', topic: 't', partitionId: 0 };
  await admin.createStream('offsets');
  await admin.createTopic('offsets', 't');
  for (const name of ['billing', '0']) await admin.createGroup('offsets', 't', name);
  await admin.send(at, ['a', 'b', 'c']);
  await admin.storeOffset({ ...at, consumer: '7' }, 1);
  const stored = async (owner) => (await admin.getOffset({ ...at, ...owner }))?.storedOffset;

  expect(await galgo.run('consumer-offset set billing offsets t 0 1')).toMatchObject(
    refused(/--kind consumer-group/),
  );
  expect(await stored({ consumer: 'billing' })).toBeUndefined();
  expect(await galgo.run('consumer-offset set 0 offsets t 0 1 -k consumer-group')).toMatchObject(
    refused(/group 0 is ambiguous/),
  );
  expect(await galgo.run('message poll offsets t 0 --next -c 7')).toMatchObject(
    refused(/consumer 7 is ambiguous/),
  );
  const printed = await galgo.script(
    'consumer-offset set billing offsets t 0 1 --kind consumer-group',
    'consumer-offset set billing offsets t 0 0 --kind consumer',
    'message poll offsets t 0 --next -c 7 --by name --raw',
  );
  expect(printed).toMatch(/\nc\n$/);
  expect(await galgo.run('consumer-offset set billing offsets t 0 2')).toMatchObject(
    refused(/^warning: .*group/, 0),
  );
  expect([await stored({ group: 'billing' }), await stored({ consumer: 'billing' })]).toEqual([1, 2]);
});

test('a reset ends a login of the command line', async () => {
  await galgo.admin.createUser({ username: 'ana', password: 'forgotten' });
  const own = { GALGO_HOME: `${galgo.directory}/ana` };
  expect((await galgo.run('login -u ana -p forgotten', '', own)).code).toBe(0);
  await galgo.script('user reset-password ana fresh', 'me -u ana -p fresh');
  expect(await galgo.run('me', '', own)).toMatchObject(refused(/login .* has ended/, 4));
});

test('a secret that ends in a line break is named as the cause', async () => {
  const token = await galgo.admin.createToken('mine');
  for (const [what, variables] of Object.entries({
    password: { GALGO_USERNAME: ROOT.username, GALGO_PASSWORD: `${ROOT.password}\n` },
    token: { GALGO_TOKEN: `${token}\r\n` },
  })) {
    expect(await galgo.run('me', '', variables)).toMatchObject(
      refused(`The ${what} that was sent ends in a line break`, 4),
    );
  }
  expect(await galgo.run(['user', 'create', 'bea', 'secret\n'])).toMatchObject(
    refused(/^warning: .*line break/, 0),
  );
});

test('seed takes digits for the name of its new stream', async () => {
  await galgo.ok('seed 2031 --messages 1');
  expect(await streamNames()).toContain('2031');
});

test('a benchmark names the folder that is missing', async () => {
  expect(await galgo.run('bench --directory nowhere pinned-producer')).toMatchObject(
    refused(/There is no folder nowhere/, 1),
  );
});
