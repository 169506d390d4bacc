import { expect, onTestFinished, test, vi } from 'vitest';
import { declaredCall } from '../../dist/client/commands/declared-calls.js';
import { inTopic, withTopic } from '../core/harness.js';
import { overheardClient } from './relay.js';
import { sharedBroker, take } from './setup.js';

const broker = sharedBroker();

async function withMember() {
  const { client, target } = await broker.topic();
  const group = [target.stream, target.topic, 'g'];
  await client.createGroup(...group);
  await client.joinGroup(...group);
  return { client, target, group };
}

test("a watch is held until the group's generation changes, and not if it has already", async () => {
  const { client, target, group } = await withMember();
  const { generation } = await client.syncGroup(...group);
  const watch = () => client.run(declaredCall('watchGroup', { ...target, group: 'g', generation }));
  const held = watch().then(() => 'woken');
  expect(await Promise.race([held, client.ping().then(() => 'held')])).toBe('held');
  await (await broker.client()).joinGroup(...group);
  expect(await held).toBe('woken');
  await watch();
});

test('a member with no partition is woken when it gains one, not by a timer', async () => {
  const { client, target, group } = await withMember();
  await client.send(target, ['a']);
  const { client: member, sent } = await overheardClient(broker);
  const consumer = await member.consumer({ ...target, group: 'g' });
  // With this clock stopped, a sync never falls due.
  vi.spyOn(performance, 'now').mockReturnValue(1);
  onTestFinished(() => void vi.restoreAllMocks());
  const taken = take(consumer, 1);
  await vi.waitUntil(() => sent('watchGroup').length > 0, { timeout: 20_000 });
  expect(consumer.partitionIds).toEqual([]);
  await client.leaveGroup(...group);
  expect(String(await taken)).toBe('a');
  expect(sent('syncGroup')).toHaveLength(2);
});

test('a watch ends by itself before its member would be taken for dead', async () => {
  const { root } = await withTopic({ settings: { groups: { member_timeout: '4 s' } } });
  await root.createGroup('s', 't', 'g');
  await root.joinGroup('s', 't', 'g');
  const before = await root.syncGroup('s', 't', 'g');
  await root.run(declaredCall('watchGroup', { ...inTopic, group: 'g', generation: before.generation }));
  expect(await root.syncGroup('s', 't', 'g')).toEqual(before);
});
