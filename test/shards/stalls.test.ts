import { execFileSync } from 'node:child_process';
import { closeSync, openSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { partitionDirectory } from '../../dist/log/data-directory.js';
import { startTestBroker } from '../support/broker.js';
import { FIRST_PARTITION, openConnection, openWithTopic, TOPIC, textsOf } from '../support/topic.js';

test('twelve clients that each fetch 300 partitions at once get every message, on a small budget', async () => {
  const broker = await startTestBroker({ system: { memory_budget: '128 MiB' } });
  const writer = await openWithTopic(broker, { partitionCount: 300 });
  const ids = Array.from({ length: 300 }, (_, partitionId) => partitionId);
  const payloads = Array.from({ length: 10 }, () => Buffer.alloc(10_000, 'x'));
  await Promise.all(ids.map((partitionId) => writer.send({ ...TOPIC, partitionId }, payloads)));

  const readers = await Promise.all(Array.from({ length: 12 }, () => openConnection(broker)));
  async function readEverything(reader) {
    const offsets = ids.map(() => 0);
    for (let left = ids; left.length > 0; left = ids.filter((id) => offsets[id] < 10)) {
      const partitions = left.map((partitionId) => ({ partitionId, offset: offsets[partitionId] }));
      const { polled, failed } = await reader.fetch({
        ...TOPIC,
        partitions,
        count: 3000,
        maxBytes: 32 << 20,
      });
      expect([failed, polled.some(({ count }) => count > 0)]).toEqual([[], true]);
      for (const { partitionId, count } of polled) offsets[partitionId] += count;
    }
    return offsets;
  }
  for (const offsets of await Promise.all(readers.map(readEverything)))
    expect(offsets).toEqual(ids.map(() => 10));
  expect((await writer.poll({ ...FIRST_PARTITION, from: { offset: 0 } })).count).toBe(10);
});

test.skipIf(process.platform === 'win32')(
  'health fails while a shard is stuck, and recovers with it',
  async () => {
    const settings = {
      storage: { segment_size: '4 KiB' },
      shards: { count: 1, stall_timeout: '1s' },
      http: {},
    };
    const first = await startTestBroker(settings);
    const writer = await openWithTopic(first);
    for (const text of ['a'.repeat(5000), 'b']) await writer.send(FIRST_PARTITION, [text]);
    await first.close();

    const broker = await startTestBroker({ ...settings, system: { path: first.path } });
    const health = (route) => fetch(`http://127.0.0.1:${broker.http.port}/health/${route}`);
    expect((await health('live')).status).toBe(200);
    // Opening a named pipe blocks until it has a writer, as opening a file does on a volume that hangs.
    const directory = partitionDirectory(broker.path, 0, 0, 0);
    const oldest = join(
      directory,
      readdirSync(directory)
        .sort()
        .find((name) => name.endsWith('.log')),
    );
    rmSync(oldest);
    execFileSync('mkfifo', [oldest]);
    const unblock = () => closeSync(openSync(oldest, 'r+'));
    onTestFinished(unblock);
    const reader = await openConnection(broker);
    const poll = reader.poll({ ...FIRST_PARTITION, from: { offset: 0 } }).catch((error) => error.code);

    await vi.waitFor(async () => expect((await health('live')).status).toBe(503), 20_000);
    expect((await (await health('ready')).json()).reason).toMatch(
      /^Shard 0 has been stuck in one piece of work/,
    );
    unblock();
    expect(await poll).toBe('cannotReadMessage');
    await vi.waitFor(async () => expect((await health('live')).status).toBe(200), 20_000);
    expect(textsOf(await reader.poll({ ...FIRST_PARTITION, from: { offset: 1 } }))).toEqual(['b']);
  },
);
