import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { spawnBroker } from '../support/broker.js';
import { FIRST_PARTITION, openConnection, openWithTopic, readAll, TOPIC, textsOf } from '../support/topic.js';

test('a shard that dies stops the broker with a log line, and leaves no client waiting', async () => {
  const preload = fileURLToPath(new URL('./end-a-shard.cjs', import.meta.url));
  const broker = await spawnBroker({ env: { NODE_OPTIONS: `--require ${JSON.stringify(preload)}` } });
  const connection = await openWithTopic(broker, { partitionCount: 2 });
  const polls = [0, 1].map((partitionId) => connection.poll({ ...TOPIC, partitionId, waitMs: 25_000 }));
  const outcomes = Promise.all(
    polls.map((poll) =>
      poll.then(
        () => 'answered',
        (error) => error.code,
      ),
    ),
  );
  await connection.ping();

  broker.child.kill('SIGUSR2');
  expect(await broker.exited).toBe(1);
  expect(broker.logs.at(-1)).toMatchObject({ level: 60, msg: expect.stringContaining('Shard 1 died') });
  for (const outcome of await outcomes) expect(['answered', 'internal', 'connectionLost']).toContain(outcome);
});

test('SIGTERM under load answers every send that it stored', async () => {
  const broker = await spawnBroker();
  const connection = await openWithTopic(broker, { options: { durability: 'persisted' } });
  const acknowledged = [];
  let sentCount = 0;
  const sendUntilClosed = async () => {
    for (;;) {
      const text = `${sentCount++}`;
      acknowledged[(await connection.send(FIRST_PARTITION, [text])).firstOffset] = text;
      if (text === '500') broker.child.kill('SIGTERM');
    }
  };
  await Promise.allSettled(Array.from({ length: 32 }, sendUntilClosed));

  expect(await broker.exited).toBe(0);
  expect(acknowledged.length).toBeGreaterThan(500);
  expect(await readAll(await openConnection(await spawnBroker({ path: broker.path })))).toEqual(acknowledged);
});

const hasPrlimit = spawnSync('prlimit', ['--version']).status === 0;

test.for(['replicated', 'persisted'])(
  '600 %s partitions work with 128 file handles, across restarts',
  async (durability, { skip }) => {
    skip(!hasPrlimit && !process.env.CI, 'prlimit is not installed');
    const prefix = ['prlimit', '--nofile=128:128'];
    let broker = await spawnBroker({ prefix });
    let connection = await openWithTopic(broker, { partitionCount: 600, options: { durability } });
    const partitions = Array.from({ length: 600 }, (_, partitionId) => ({ ...TOPIC, partitionId }));
    for (const [round, end] of ['kill', 'stop'].entries()) {
      await Promise.all(
        partitions.map((partition) => connection.send(partition, [`${partition.partitionId}.${round}`])),
      );
      await broker[end]();
      expect(broker.logs.filter(({ level }) => level >= 40)).toEqual([]);
      broker = await spawnBroker({ prefix, path: broker.path });
      connection = await openConnection(broker);
    }

    const polls = partitions.map((partition) =>
      connection.poll({ ...partition, autoCommit: true }).then(textsOf),
    );
    expect(await Promise.all(polls)).toEqual(
      partitions.map(({ partitionId }) => [`${partitionId}.0`, `${partitionId}.1`]),
    );
    expect(readFileSync(`/proc/${broker.child.pid}/limits`, 'utf8')).toMatch(/open files\s+128\s/);
    expect(
      readdirSync(`${broker.path}/streams/0/topics/0/partitions/7`).filter((name) => name.endsWith('.log')),
    ).toHaveLength(1);
  },
);
