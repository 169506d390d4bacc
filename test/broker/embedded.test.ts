import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { startBroker } from '../../dist/index.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, openConnection, openWithTopic, readAll } from '../support/topic.js';

async function start(options) {
  const broker = await startBroker({ log() {}, ...options });
  onTestFinished(() => broker.close());
  return broker;
}

test('several brokers run at once, each with its own data, which goes when it closes', async () => {
  const brokers = await Promise.all([start(), start({ root: { username: 'ada', password: 'p@ss:/ word' } })]);
  for (const broker of brokers) {
    const connection = await openWithTopic(broker);
    await connection.send(FIRST_PARTITION, [broker.address]);
    expect(await readAll(connection)).toEqual([broker.address]);
  }
  await brokers[0].close();
  expect(brokers.map(({ path }) => existsSync(path))).toEqual([false, true]);
});

test('a directory that is given keeps its data and its root password', async () => {
  const system = { path: scratchDirectory() };
  const first = await start({ system });
  await (await openWithTopic(first)).send(FIRST_PARTITION, ['kept']);
  await expect(start({ system })).rejects.toMatchObject({ code: 'LOCKED' });
  await first.close();

  expect(await readAll(await openConnection(await start({ system, shards: { count: 3 } })))).toEqual([
    'kept',
  ]);
});

test('a bad setting or a port in use is named, and leaves the directory free', async () => {
  await expect(start({ shards: { cuont: 2 } })).rejects.toThrow(/shards\.cuont/);
  const { address } = await start();
  const system = { path: scratchDirectory() };
  await expect(start({ system, tcp: { address } })).rejects.toThrow(
    `Cannot listen on ${address}: the port is in use.`,
  );
  expect((await start({ system })).path).toBe(system.path);
});

test('closing leaves no thread or handle, even with a client waiting', async () => {
  const program = `
    import { startBroker } from 'galgo';
    import { Connection } from 'galgo/client';
    let threadCount = 0;
    process.on('worker', (worker) => { threadCount += 1; worker.on('exit', () => { threadCount -= 1; }); });
    const broker = await startBroker({ shards: { count: 2 } });
    const connection = await Connection.open(broker.url);
    await connection.createStream('s');
    await connection.createTopic('s', 't');
    const held = connection.poll({ stream: 's', topic: 't', waitMs: 25_000 });
    await connection.ping();
    const running = threadCount;
    await broker.close();
    console.log(JSON.stringify([running, threadCount, (await held).count]));`;
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', program]);
  expect(JSON.parse(stdout)).toEqual([2, 0, 0]);
});
