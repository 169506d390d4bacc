import { expect, test } from 'vitest';
import { at, read } from '../core/harness.js';
import { startTestBroker } from '../support/broker.js';
import { openConnection, openWithTopic } from '../support/topic.js';

test('a purge forgets the ids of its messages, also past a restart', async () => {
  const broker = await startTestBroker();
  const root = await openWithTopic(broker, { options: { deduplication: true } });
  const [a, b] = [1n, 2n].map((id) => ({ id, payload: `id ${id}` }));
  await root.send(at(0), [a, b]);
  await root.purgeTopic('s', 't');
  await root.send(at(0), [a]);
  await broker.close();

  const again = await openConnection(await startTestBroker({ system: { path: broker.path } }));
  await again.send(at(0), [a, b]);
  expect(await read(again, at(0))).toEqual(['2 id 1', '3 id 2']);
});
