import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { newKey } from '../at-rest/support.js';
import { ROOT, spawnBroker } from '../support/broker.js';
import { skipWithout } from '../support/programs.js';
import { openWithTopic, readAll, TOPIC } from '../support/topic.js';

const skip = skipWithout(spawnSync('prlimit', ['true']).status === 0, 'prlimit', 'the test of late memories');
const env = { GALGO_ENCRYPTION_KEY: newKey(), GALGO_HTTP_ENABLED: 'true', GALGO_HTTP_ADDRESS: '127.0.0.1:0' };
const startWithin = (gib) => spawnBroker({ prefix: ['prlimit', `--as=${gib * 2 ** 30}`], acceptors: 1, env });

async function restOf({ logs }) {
  const origin = `http://${logs.find(({ msg }) => msg === 'Galgo is ready').http}`;
  const login = await fetch(`${origin}/users/login`, { method: 'POST', body: JSON.stringify(ROOT) });
  const headers = { authorization: `Bearer ${(await login.json()).access_token.token}` };
  return async (query, body?) => {
    const options = { headers, method: body ? 'POST' : 'GET', body: JSON.stringify(body) };
    return (await fetch(`${origin}/streams/s/topics/t/messages${query}`, options)).json();
  };
}

test.skipIf(skip)('REST leaves the shards their address space, and works without its kernel', async () => {
  const broker = await startWithin(64);
  const client = await openWithTopic(broker, { partitionCount: 2 });
  const rest = await restOf(broker);
  await rest('', { messages: [{ payload: btoa('small') }] });
  // Only the general parser reads this form, and it needs a memory too.
  await rest('', { messages: [{ payload: btoa('small'), headers: {} }] });
  await client.send({ ...TOPIC, partitionId: 0 }, ['binary']);
  const { messages } = await rest('?partition_id=0');
  expect(messages.map(({ payload }) => atob(payload))).toEqual(['small', 'binary']);
  expect(await readAll(client, 1)).toEqual(['small']);
});

test.skipIf(skip)('the address space that a broker asks for is enough for REST and compaction', async () => {
  const { message } = await startWithin(24).catch((error) => error);
  const broker = await startWithin(Number(/(\d+) GiB/.exec(message)[1]));
  const options = { cleanup: 'compact', compression_algorithm: 'gzip' };
  const client = await openWithTopic(broker, { partitionCount: 2, options });
  const rest = await restOf(broker);
  for (const value of ['AAAAAA==', 'AQAAAA==']) {
    for (const payload of [btoa('small'), btoa('large'.repeat(9000))]) {
      const messages = ['old', 'kept', 'old'].map((key) => ({ key: btoa(key), payload }));
      await rest('', { partitioning: { kind: 'partition_id', value }, messages });
    }
  }
  expect(await client.manage('topics.compact', TOPIC)).toMatchObject({ messagesAfter: 4 });
});
