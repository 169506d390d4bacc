import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test, vi } from 'vitest';
import { connect as connectClient } from '../../dist/client/index.js';
import { spawnBroker, startTestBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { connect, createTopic, TOPIC, textsFrom } from './support.js';

const PRELOAD = fileURLToPath(new URL('failing-sync.cjs', import.meta.url));
const [FIRST, SECOND] = [0, 1].map((partitionId) => ({ ...TOPIC, partitionId }));

async function brokerWithFailingSync(durability, syncInterval) {
  const trigger = join(scratchDirectory(), 'fail');
  const env = {
    NODE_OPTIONS: `--require ${JSON.stringify(PRELOAD)}`,
    FAIL_SYNC: trigger,
    GALGO_TOPIC_DURABILITY: durability,
    GALGO_STORAGE_SYNC_INTERVAL: syncInterval,
  };
  const broker = await spawnBroker({ env });
  const client = await connect(broker);
  await createTopic(client, 2);
  return { broker, client, failNextSync: () => fs.writeFileSync(trigger, '') };
}

test('a persisted topic neither acknowledges nor shows what a failed sync covered', async () => {
  const { broker, client, failNextSync } = await brokerWithFailingSync('persisted', '1min');
  for (const partition of [FIRST, SECOND]) await client.send(partition, ['synced']);
  failNextSync();
  await expect(client.send(FIRST, ['doubtful'])).rejects.toMatchObject({
    code: 'cannotSyncFile',
    outcomeUnknown: true,
  });
  await expect(client.send(FIRST, ['refused'])).rejects.toThrow('until a restart');
  expect(await textsFrom(client, 0)).toEqual(['synced']);
  await client.send(SECOND, ['unaffected']);
  failNextSync();
  await expect(client.storeOffset(SECOND, 0)).rejects.toThrow('until a restart');
  await broker.kill();

  const later = await connect(await startTestBroker({ system: { path: broker.path } }));
  await later.send(FIRST, ['resumed']);
  expect(await textsFrom(later, 0)).toEqual(['synced', 'doubtful', 'resumed']);
});

test("a producer's send that met a failed sync may be stored, and one that was refused is not", async () => {
  const { broker, failNextSync } = await brokerWithFailingSync('persisted', '1min');
  const client = await connectClient(broker.url);
  onTestFinished(() => client.close());
  const producer = await client.producer({ ...TOPIC, partition: 0 });
  await producer.send('synced');
  failNextSync();
  await expect(producer.send('doubtful')).rejects.toMatchObject({
    code: 'cannotSyncFile',
    outcomeUnknown: true,
  });
  await expect(producer.send('astray', { partitionId: 9 })).rejects.toMatchObject({
    code: 'partitionNotFound',
    outcomeUnknown: false,
  });
});

test('a default topic is synced in the background, and stops taking writes when that fails', async () => {
  const { broker, client, failNextSync } = await brokerWithFailingSync('replicated', '20ms');
  failNextSync();
  await client.send(FIRST, ['written']);
  await vi.waitFor(() => expect(JSON.stringify(broker.logs)).toContain('EIO'), 30_000);
  await expect(client.send(FIRST, ['refused'])).rejects.toThrow('until a restart');
  expect(await textsFrom(client, 0)).toEqual(['written']);
});
