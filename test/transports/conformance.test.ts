import { randomBytes } from 'node:crypto';
import { describe, expect, test, vi } from 'vitest';
import { at, inTopic, outcome, ROOT, read } from '../core/harness.js';
import { readAll } from '../support/topic.js';
import { brokerOver, WAYS } from './support.js';

describe.each(WAYS)('over $name', (way) => {
  test('requests in flight keep their order, and large messages come back whole', async () => {
    const { root } = await brokerOver(way);
    expect((await root.getMe()).transport).toBe(way.transport);
    const texts = Array.from({ length: 3000 }, (_, index) => `message ${index}`);
    await Promise.all(texts.map((text) => root.send(at(0), [text])));
    expect(await readAll(root)).toEqual(texts);

    const payloads = [5_000_001, 1, 262_144, 3_000_000].map((bytes) => randomBytes(bytes));
    await Promise.all(payloads.map((payload) => root.send(at(0), [payload])));
    const polls = payloads.map((_, index) =>
      root.poll({ ...at(0), from: { offset: 3000 + index }, count: 1 }),
    );
    const same = (await Promise.all(polls)).map(([message], index) =>
      payloads[index].equals(message.payload),
    );
    expect(same).toEqual([true, true, true, true]);
  });

  test('a held fetch holds up nothing, a client that leaves is forgotten, and a stop answers first', async () => {
    const { root, broker } = await brokerOver(way);
    const other = await broker.connect();
    const held = other.fetch({ ...inTopic, partitions: [{ partitionId: 0 }], waitMs: 30_000 });
    await other.send(at(0), ['a']);
    expect((await held).polled[0].count).toBe(1);
    await other.close();
    await expect.poll(async () => (await root.getClients()).length, { timeout: 20_000 }).toBe(1);

    const last = root.fetch({
      ...inTopic,
      partitions: [{ partitionId: 0, from: { offset: 1 } }],
      waitMs: 30_000,
    });
    await root.ping();
    await broker.close();
    expect(await outcome(last)).toBe('done');
    expect((await root.closed).code).toBe('connectionLost');
  });

  test('the limits on frames, logins and connections hold', async () => {
    const { root, broker } = await brokerOver(way, {
      limits: { max_frame_size: '1 MiB', max_connections: 3 },
    });
    expect(await outcome(root.send(at(0), [Buffer.alloc(2_000_000)]))).toBe('tooBigMessagePayload');
    expect(await outcome(broker.connect({ ...ROOT, password: 'wrong' }))).toBe('invalidCredentials');
    const settled = async () => {
      const client = await broker.connect().catch(() => undefined);
      if ((await client?.getClients())?.length === 1) return client;
      await client?.close();
    };
    expect(await read(await vi.waitUntil(settled, 20_000), at(0))).toEqual([]);
    await broker.connect();
    await broker.connect();
    expect(await outcome(broker.connect())).toBe('featureUnavailable');
  });
});
