/** What Iggy's own SDKs and test suites count on, though no description of the protocol says so. */
import { expect, test } from 'vitest';
import { classicClient } from '../core/classic-client.js';
import { inTopic, outcome, ROOT, withTopic } from '../core/harness.js';

test('bytes after a command are ignored, as the Node SDK needs, except after a creation', async () => {
  const { broker, root } = await withTopic();
  const client = await classicClient(broker.port, ROOT);
  const surplus = Buffer.alloc(4);
  await client.run('deleteTopic', inTopic, surplus);
  expect(await root.getTopics('s')).toEqual([]);
  expect(await outcome(client.run('createStream', { name: 'new', options: new Map() }, surplus))).toBe(
    'invalidFormat',
  );
});
