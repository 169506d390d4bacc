import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Connection } from '../../dist/client/index.js';
import { spawnBroker, startTestBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';

const scratchIn = (path) => join(path, 'galgo-warm-up');
const warming = { system: { warm_up: true }, logging: { level: 'debug' } };
const untilPlaying = (path) =>
  vi.waitUntil(() => existsSync(join(scratchIn(path), 'streams')), { timeout: 30_000, interval: 5 });

async function connectTo({ url }) {
  const connection = await Connection.open(url);
  onTestFinished(() => connection.close());
  return connection;
}

test("the warm-up takes no client's place, and leaves nothing in streams, figures or files", async () => {
  const broker = await startTestBroker({ ...warming, limits: { max_connections: 1 } });
  await untilPlaying(broker.path);
  const client = await connectTo(broker);
  // The same names and ids as the warm-up's own.
  const target = { stream: 'warm-up', topic: 'warm-up', partitionId: 0 };
  await client.createStream(target.stream);
  await client.createTopic(target.stream, target.topic, { partitionCount: 2 });
  await client.send(target, ['mine']);
  await broker.warmedUp;

  expect(broker.logs.find(({ msg }) => msg === 'Warmed up').requests).toBeGreaterThan(1000);
  expect(broker.logs.filter(({ level }) => level >= 30)).toEqual([]);
  expect(existsSync(scratchIn(broker.path))).toBe(false);
  const polled = await client.poll({ ...target, from: 'first' });
  expect(Array.from(polled, ({ payload }) => String(payload))).toEqual(['mine']);

  const { shards, totals } = await client.inspect('metrics.snapshot');
  const sum = (values) => values.reduce((total, value) => total + value, 0);
  const figures = shards.map((shard) => [
    shard.partitionCount,
    shard.appendedMessages,
    shard.polledMessages,
    shard.cacheHits + shard.cacheMisses,
    sum(shard.sendLatency.counts),
    sum(shard.pollLatency.counts),
  ]);
  expect(figures).toEqual([
    [1, 1, 1, 1, 1, 1],
    [1, 0, 0, 0, 0, 0],
  ]);
  expect(sum(shards[1].syncLatency.counts)).toBe(0);
  expect(totals).toMatchObject({ streams: 1, messages: 1, users: 1, clients: 1 });
});

test('a stop ends the warm-up, before it plays or while it does, and removes its files', async () => {
  for (const isPlaying of [false, true]) {
    const broker = await startTestBroker(warming);
    if (isPlaying) await untilPlaying(broker.path);
    await broker.close();
    expect(readdirSync(broker.path).sort()).toEqual(['catalog', 'galgo-format']);
    expect(broker.logs.filter(({ level }) => level >= 30)).toEqual([]);
  }
});

test('the files that a kill leaves go at the next start, even one without a warm-up', async () => {
  const killed = await spawnBroker({ env: { GALGO_SYSTEM_WARM_UP: 'true' } });
  await untilPlaying(killed.path);
  await killed.kill();
  expect(existsSync(scratchIn(killed.path))).toBe(true);
  const broker = await startTestBroker({ system: { path: killed.path } });
  await broker.warmedUp;
  expect(existsSync(scratchIn(killed.path))).toBe(false);
  expect(await (await connectTo(broker)).getStreams()).toEqual([]);
});

test('a warm-up that fails says why, and the broker serves on', async () => {
  const path = scratchDirectory();
  const broker = await startTestBroker({ ...warming, system: { warm_up: true, path } });
  await vi.waitUntil(() => existsSync(scratchIn(path)), { timeout: 30_000, interval: 1 });
  mkdirSync(join(scratchIn(path), 'streams'));
  writeFileSync(join(scratchIn(path), 'streams', '0'), 'in the way');
  await broker.warmedUp;
  expect(broker.logs.map(({ msg }) => msg)).toContainEqual(
    expect.stringContaining('The warm-up ended early'),
  );
  expect(await (await connectTo(broker)).createStream('s')).toMatchObject({ name: 's' });
});
