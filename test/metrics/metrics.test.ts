import { spawnSync } from 'node:child_process';
import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { BUCKET_BOUNDS_SECONDS, Meter, Timing } from '../../dist/base/meter.js';
import { paced } from '../../dist/metrics/paced.js';
import { createRing, RingReader, RingWriter, ringDepthBytes } from '../../dist/ring/ring.js';
import { CallTimer } from '../../dist/shards/link/call-timer.js';
import { httpBroker, withHttpTopic } from '../http/support.js';
import { startTestBroker } from '../support/broker.js';
import { FIRST_PARTITION, openConnection, openWithTopic, TOPIC } from '../support/topic.js';
import { lacks, sampleOf } from './support.js';

const payloads = (count) => Array.from({ length: count }, () => 'x'.repeat(100));
const observed = ({ counts }) => counts.reduce((sum, count) => sum + count);
const shardsOf = async (connection) => (await connection.inspect('metrics.snapshot')).shards;

function stopClock() {
  const now = vi.spyOn(performance, 'now');
  onTestFinished(() => now.mockRestore());
  return now;
}

test('a time falls in the first bucket whose bound is not below it', () => {
  for (const elapsedMs of [0, 0.001, 0.016, 0.0161, 0.032, 0.033, 1, 1.024, 1.025, 16_777, 16_778, 1e12]) {
    const meter = new Meter();
    meter.observe(Timing.poll, elapsedMs);
    const { counts, sumSeconds } = meter.histogram(Timing.poll);
    expect(counts.indexOf(1), `${elapsedMs}`).toBe(
      [...BUCKET_BOUNDS_SECONDS, Infinity].findIndex((bound) => elapsedMs / 1000 <= bound),
    );
    expect(sumSeconds).toBe(elapsedMs / 1000);
    expect([Timing.send, Timing.sync].map((other) => observed(meter.histogram(other)))).toEqual([0, 0]);
  }
});

test('a run of requests and a run of replies each read the clock once', () => {
  const now = stopClock();
  const meter = new Meter();
  const timer = new CallTimer(meter);
  now.mockReturnValue(100);
  for (const call of [0, 1, 2]) timer.start(call);
  timer.forget(1);
  timer.endRun();
  now.mockReturnValue(350);
  for (const call of [0, 1, 2]) timer.finish(call, Timing.send);
  expect(now).toHaveBeenCalledTimes(2);
  expect(meter.histogram(Timing.send).sumSeconds).toBe(0.5);
});

test('costly work is shared, and rests ten times as long as it took', async () => {
  const now = stopClock().mockReturnValue(0);
  let runCount = 0;
  const read = paced(async () => ++runCount);
  const together = [read(), read()];
  now.mockReturnValue(10);
  expect(await Promise.all(together)).toEqual([1, 1]);
  now.mockReturnValue(109);
  expect(await read()).toBe(1);
  now.mockReturnValue(110);
  expect(await read()).toBe(2);
});

test("a ring's depth is what was committed and not released, also where its counters wrap", () => {
  const ring = createRing(64, 2 ** 32 - 4);
  const [writer, reader] = [new RingWriter(ring), new RingReader(ring)];
  writer.claim(3);
  writer.claim(7);
  expect(ringDepthBytes(ring)).toBe(0);
  writer.commit();
  expect(ringDepthBytes(ring)).toBe(96);
  reader.next();
  reader.release();
  expect(ringDepthBytes(ring)).toBe(64);
});

test('each shard counts what it wrote, synced, served and refused', async () => {
  const broker = await startTestBroker({ topic: { durability: 'persisted' } });
  const connection = await openWithTopic(broker, { partitionCount: 3 });
  for (let batch = 0; batch < 3; batch++) await connection.send(FIRST_PARTITION, payloads(10));
  await connection.send({ ...TOPIC, partitionId: 1 }, payloads(7));
  await expect(connection.storeOffset(FIRST_PARTITION, 99)).rejects.toThrow('No message has offset 99');
  const [first, second] = await shardsOf(connection);
  expect(first).toMatchObject({
    partitionCount: 2,
    appendedMessages: 30,
    failedRequests: 1,
    pendingRequests: 0,
  });
  expect(second).toMatchObject({ partitionCount: 1, appendedMessages: 7, failedRequests: 0 });
  const { partitions } = await connection.getTopic('s', 't');
  expect([first.appendedBytes, second.appendedBytes, 0]).toEqual(
    partitions.map(({ sizeBytes }) => sizeBytes),
  );
  expect([first, second].map(({ sendLatency }) => observed(sendLatency))).toEqual([3, 1]);
  expect(observed(first.syncLatency)).toBeGreaterThanOrEqual(3);
  expect(first.busySeconds).toBeGreaterThan(0);

  // Nobody was reading, so the first poll goes to the file. The acceptor answers the next from its window.
  const poll = (offset, more = {}) =>
    connection.poll({ ...FIRST_PARTITION, from: { offset }, count: 2, ...more });
  for (const offset of [0, 2, 4]) await poll(offset);
  const [polled] = await shardsOf(connection);
  expect(polled).toMatchObject({ polledMessages: 6, cacheMisses: 1, cacheHits: 2 });
  expect(polled.polledBytes).toBeGreaterThan(600);

  const held = poll(30, { waitMs: 30_000 });
  await expect.poll(async () => (await shardsOf(connection))[0].heldPolls).toBe(1);
  await connection.send(FIRST_PARTITION, payloads(1));
  await held;
  const [afterHeld] = await shardsOf(connection);
  expect(afterHeld).toMatchObject({ polledMessages: 7, cacheMisses: 1, cacheHits: 3, heldPolls: 0 });
  expect(observed(afterHeld.pollLatency)).toBe(observed(polled.pollLatency));
  await poll(30, { waitMs: 30_000 });
  expect(observed((await shardsOf(connection))[0].pollLatency)).toBe(observed(polled.pollLatency) + 1);
});

test('sleep is not busy time', async () => {
  const connection = await openWithTopic(await startTestBroker({ shards: { count: 1 } }));
  await sleep(1000);
  await connection.poll({ ...FIRST_PARTITION, from: 'first' });
  const { shards, uptimeSeconds } = await connection.inspect('metrics.snapshot');
  expect(uptimeSeconds - shards[0].busySeconds).toBeGreaterThan(0.5);
});

test("a group's lag follows its offsets, a purge and its deletion", async () => {
  const connection = await openWithTopic(await startTestBroker({ shards: { count: 1 } }), {
    partitionCount: 70,
  });
  const groups = () =>
    expect.poll(async () => (await connection.inspect('metrics.snapshot')).groups, { timeout: 20_000 });
  await connection.createGroup('s', 't', 'g');
  await connection.joinGroup('s', 't', 'g');
  for (const partitionId of [0, 69]) await connection.send({ ...TOPIC, partitionId }, payloads(10));
  await groups().toMatchObject([{ stream: 's', topic: 't', group: 'g', memberCount: 1, lag: 20 }]);
  await connection.storeOffset({ ...FIRST_PARTITION, group: 'g' }, 3);
  await groups().toMatchObject([{ lag: 16 }]);
  await connection.purgeTopic('s', 't');
  await connection.send(FIRST_PARTITION, payloads(1));
  await groups().toMatchObject([{ lag: 1 }]);
  await connection.deleteGroup('s', 't', 'g');
  await groups().toEqual([]);
});

test.skipIf(lacks('promtool'))('/metrics passes promtool, whatever a group is called', async () => {
  const { tcp, root } = await withHttpTopic();
  await tcp.createGroup('s', 't', 'é"} 1\\');
  for (let batch = 0; batch < 2; batch++) await tcp.send(FIRST_PARTITION, payloads(5));
  const { text, headers } = await root('GET /metrics');
  expect(headers.get('content-type')).toBe('text/plain; version=0.0.4; charset=utf-8');
  const checked = spawnSync('promtool', ['check', 'metrics'], { input: text, encoding: 'utf8' });
  expect([checked.stdout + checked.stderr, checked.status]).toEqual(['', 0]);
  const expected = {
    'galgo_appended_messages_total{shard="0"}': 10,
    'galgo_send_duration_seconds_bucket{shard="0",le="+Inf"}': 2,
    'galgo_send_duration_seconds_count{shard="0"}': 2,
    'galgo_group_lag_messages{stream="s",topic="t",group="é\\"} 1\\\\"}': 10,
    'galgo_ring_depth_bytes{shard="0",ring="replies"}': 0,
    galgo_stored_bytes: (await tcp.getStats()).messageBytes,
    messages: 10,
    users: 1,
  };
  for (const [series, value] of Object.entries(expected)) expect(sampleOf(text, series), series).toBe(value);
  const again = await root('GET /metrics');
  expect(sampleOf(again.text, 'http_requests_total')).toBe(sampleOf(text, 'http_requests_total') + 1);
});

test('/metrics takes the access token of a user with readServers, and nobody else', async () => {
  const { broker, tcp, stranger, as } = await httpBroker();
  const user = { username: 'prometheus', password: 'a long password' };
  await tcp.createUser(user);
  const scraper = await openConnection({ url: { port: broker.port, ...user } });
  const withToken = as(await scraper.createToken('scrape'));
  expect((await stranger('GET /metrics')).status).toBe(401);
  expect((await withToken('GET /metrics')).status).toBe(403);
  await tcp.updatePermissions('prometheus', { global: { readServers: true } });
  expect(sampleOf((await withToken('GET /metrics')).text, 'users')).toBe(2);
});

test('metrics can be public, and counting can be off', async () => {
  const { tcp, stranger } = await withHttpTopic({ metrics: { public: true, counting: false } });
  await tcp.send(FIRST_PARTITION, payloads(4));
  const { text } = await stranger('GET /metrics');
  expect(sampleOf(text, 'messages')).toBe(4);
  expect(text).not.toMatch(/galgo_appended|_bucket/);
  const [shard] = await shardsOf(tcp);
  expect([shard.appendedMessages, shard.busySeconds, observed(shard.sendLatency)]).toEqual([0, 0, 0]);
  expect((await stranger('POST /inspect/metrics.snapshot', {})).status).toBe(401);
  expect((await stranger('GET /health/live')).text).toBe('live');
  expect((await stranger('GET /health/ready')).text).toBe('ready');
});
