import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { codecs, connect } from '../../dist/client/index.js';
import { startBroker } from '../../dist/index.js';
import { outcome } from '../core/harness.js';

test('await using flushes a producer, commits for a consumer, and closes a replier, a client and a broker', async () => {
  const topic = { stream: 's', topic: 't', codec: codecs.string, create: true };
  let left = null;
  {
    await using broker = await startBroker();
    await using client = await connect(broker.url);
    left = { client, path: broker.path };
    {
      await using producer = await client.producer({ ...topic, lingerMs: 600_000 });
      producer.write('a');
      producer.write('b');
    }
    {
      await using consumer = await client.consumer({ ...topic, name: 'reader', commit: 'interval' });
      const values = consumer.values();
      expect([(await values.next()).value, (await values.next()).value]).toEqual(['a', 'b']);
    }
    const stored = await client.getOffset({ stream: 's', topic: 't', partitionId: 0, consumer: 'reader' });
    expect(stored.storedOffset).toBe(0);

    const requestor = await client.requestor('/s/t');
    {
      await using _replier = await client.replier('/s/t', () => 'here');
      expect(String(await requestor.request(''))).toBe('here');
    }
    expect(await outcome(requestor.request(''))).toBe('noReplier');
  }
  expect([await outcome(left.client.ping()), existsSync(left.path)]).toEqual(['closed', false]);
});
