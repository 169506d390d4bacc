import { expect, onTestFinished, test } from 'vitest';
import { Connection } from '../../dist/client/index.js';
import { startTestBroker } from '../support/broker.js';
import { at, read } from './harness.js';

const GROUP = { ...at(0), group: 'g' };

async function memberAfterRestart(groups) {
  const first = await startTestBroker({ shards: { count: 1 } });
  const root = await Connection.open(first.url);
  await root.createStream('s');
  await root.createTopic('s', 't');
  await root.createGroup('s', 't', 'g');
  await root.close();
  await first.close();
  const broker = await startTestBroker({ shards: { count: 1 }, system: { path: first.path }, groups });
  const member = await Connection.open(broker.url);
  onTestFinished(() => member.close());
  await member.send(at(0), ['a', 'b', 'c']);
  await member.joinGroup('s', 't', 'g');
  return member;
}

test('a seek by a first commit is refused, with the name of the setting that allows it', async () => {
  const member = await memberAfterRestart({});
  await expect(member.storeOffset(GROUP, 1)).rejects.toThrow('groups.commit_guard');
});

test('without the guard, a member may seek by its first commit', async () => {
  const member = await memberAfterRestart({ commit_guard: false });
  await member.storeOffset(GROUP, 1);
  expect(await read(member, GROUP)).toEqual(['2 c']);
});
