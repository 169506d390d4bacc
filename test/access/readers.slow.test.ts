import { readdirSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Connection } from '../../dist/client/index.js';
import { commandLine } from '../cli/support.js';
import { ROOT, spawnBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';

const AT = { stream: 's', topic: 't', partitionId: 0 };

async function start(path?) {
  const broker = await spawnBroker({ path, shards: 1, env: { GALGO_STORAGE_SYNC_INTERVAL: '1 hour' } });
  const admin = await Connection.open({ port: broker.port, ...ROOT });
  onTestFinished(() => admin.close());
  const login = { GALGO_TCP_ADDRESS: broker.address, GALGO_ROOT_PASSWORD: ROOT.password };
  if (path === undefined) {
    await admin.createStream('s');
    await admin.createTopic('s', 't', { options: { deduplication: true } });
  }
  return { broker, admin, galgo: commandLine(scratchDirectory(), login) };
}

test('send counts duplicates, and poll and tail name the messages that went unread', async () => {
  const { broker, admin, galgo } = await start();
  await admin.send(
    AT,
    [1n, 2n].map((id) => ({ id, payload: 'a' })),
  );
  await galgo.ok('message poll s t 0 --first -m 2 --output-file saved');
  expect(await galgo.json('message send s t --input-file saved')).toMatchObject({
    duplicateCount: 2,
    firstOffset: null,
  });
  expect(await galgo.ok('message send s t --input-file saved')).toContain('Not stored again: 2 duplicates.');

  const tail = galgo.start('message tail s t --raw');
  onTestFinished(() => tail.child.kill('SIGKILL'));
  await tail.until(/a\na\n/);
  tail.child.kill('SIGSTOP');
  // The first of these may still reach a read that was waiting.
  for (const payload of ['b', 'c']) await admin.send(AT, [payload]);
  await admin.send(AT, ['d']);
  await admin.purgeTopic('s', 't');
  await admin.send(AT, ['e']);
  tail.child.kill('SIGCONT');
  await tail.until(/e\n/);
  const gap = (from) => `warning: Offsets ${from} to 4 of partition 0 were deleted before they were read.\n`;
  expect(await galgo.run('message poll s t 0 --offset 1 --raw')).toEqual({
    code: 0,
    stdout: 'e\n',
    stderr: gap(1),
  });
  await broker.kill();
  const { code, stdout, stderr } = await tail.ended;
  expect(code).toBe(3);
  expect(stderr).toContain(gap(stdout.trim().split('\n').length - 1));
});

test("an operator can set a consumer's offset after history has gone back", async () => {
  const before = await start();
  const audit = { ...AT, consumer: 'audit' };
  await before.admin.send(AT, ['a', 'b', 'c']);
  await before.admin.storeOffset(audit, 2);

  await before.broker.kill();
  // A power cut, which kept the offset and lost the messages.
  const { path } = before.broker;
  const [segment] = readdirSync(join(path, 'streams'), { recursive: true }).filter((name) =>
    name.endsWith('.log'),
  );
  truncateSync(join(path, 'streams', segment), 0);

  const { admin, galgo } = await start(path);
  await admin.send(AT, ['d', 'e', 'f']);
  await expect(admin.storeOffset(audit, 1)).rejects.toThrow('was not polled');
  expect((await galgo.run('consumer-offset set audit s t 0 3')).code).toBe(1);
  await galgo.ok('consumer-offset set audit s t 0 1');
  expect((await admin.getOffset(audit)).storedOffset).toBe(1);
});
