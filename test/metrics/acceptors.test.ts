import { expect, test } from 'vitest';
import { startTestBroker } from '../support/broker.js';
import { FIRST_PARTITION, openConnection, openWithTopic } from '../support/topic.js';
import { sampleOf } from './support.js';

const connectionsOf = (loads) => loads.map(({ thread, connectionCount }) => [thread, connectionCount]);
const observed = ({ counts }) => counts.reduce((sum, count) => sum + count);

test('one acceptor is the main thread, and there is no coordinator beside it', async () => {
  const connection = await openConnection(await startTestBroker({ acceptors: { count: 1 } }));
  const { acceptor, acceptors, coordinator } = await connection.inspect('metrics.snapshot');
  expect([connectionsOf(acceptors), coordinator]).toEqual([[['main', 1]], null]);
  expect(acceptor.busySeconds).toBe(acceptors[0].busySeconds);
});

test('each acceptor shows its load and connections, and a shard counts the requests of all', async () => {
  const broker = await startTestBroker({ acceptors: { count: 2 }, shards: { count: 1 } });
  const first = await openWithTopic(broker);
  const connections = [first, await openConnection(broker), await openConnection(broker)];
  for (const connection of connections) await connection.send(FIRST_PARTITION, [{ payload: 'x' }]);
  for (const connection of connections) await connection.poll({ ...FIRST_PARTITION, from: { offset: 0 } });

  // An acceptor hears of a reply that the shard wrote a little after its client does.
  const snapshot = () => first.inspect('metrics.snapshot');
  await expect.poll(async () => (await snapshot()).shards[0].pendingRequests, { timeout: 20_000 }).toBe(0);
  const { acceptor, acceptors, coordinator, shards } = await snapshot();
  expect(connectionsOf([coordinator, ...acceptors])).toEqual([
    ['main', 0],
    ['acceptor-1', 2],
    ['acceptor-2', 1],
  ]);
  for (const { busySeconds } of [coordinator, ...acceptors]) expect(busySeconds).toBeGreaterThan(0);
  expect(acceptor.busySeconds).toBe((acceptors[0].busySeconds + acceptors[1].busySeconds) / 2);
  expect(shards[0]).toMatchObject({ appendedMessages: 3, polledMessages: 9 });
  expect(observed(shards[0].sendLatency)).toBe(3);

  const held = connections
    .slice(1)
    .map((each) => each.poll({ ...FIRST_PARTITION, from: { offset: 3 }, waitMs: 20_000 }));
  const scrape = () => first.inspect('metrics.prometheus');
  await expect
    .poll(async () => sampleOf(await scrape(), 'galgo_shard_held_polls{shard="0"}'), { timeout: 20_000 })
    .toBe(2);
  const text = await scrape();
  expect(sampleOf(text, 'galgo_send_duration_seconds_count{shard="0"}')).toBe(3);
  expect(sampleOf(text, 'galgo_acceptor_busy_seconds_total')).toBeGreaterThan(0);
  for (const { thread, connectionCount, busySeconds } of [coordinator, ...acceptors]) {
    expect(sampleOf(text, `galgo_thread_connections{thread="${thread}"}`)).toBe(connectionCount);
    expect(sampleOf(text, `galgo_thread_busy_seconds_total{thread="${thread}"}`)).toBeGreaterThanOrEqual(
      busySeconds,
    );
  }
  await first.send(FIRST_PARTITION, [{ payload: 'x' }]);
  await Promise.all(held);
});
