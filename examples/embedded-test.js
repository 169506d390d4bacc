// A test with a real broker of its own. It needs nothing running.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startBroker } from 'galgo';
import { codecs, connect } from 'galgo/client';

test('a published greeting reaches its subscriber', async (context) => {
  const broker = await startBroker();
  const client = await connect(broker.url);
  context.after(() => client.close().finally(broker.close));

  const subscriber = await client.subscriber('/test/greetings', { codec: codecs.string });
  const publisher = await client.publisher('/test/greetings', { codec: codecs.string });
  await publisher.send('hello');

  assert.equal((await subscriber.values().next()).value, 'hello');
});
