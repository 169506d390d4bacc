import { expect, test } from 'vitest';
import { at, inTopic, outcome, withTopic } from '../core/harness.js';
import { dialectClient } from '../support/dialect-client.js';

const DIALECTS = ['0.6', '0.7', '0.8', '0.9', '0.10', 'galgo'];
const message = (payload, headers = [], id = 0n) => ({
  id,
  origin: 1,
  payload: Buffer.from(payload),
  headers,
});
const keysIn = async (connection) => Array.from(await connection.poll(at(0)), ({ key }) => key?.toString());

test("every dialect's routing key is kept for its whole batch, behind the topic's key header", async () => {
  const keyHeader = 'h'.repeat(64);
  const { broker, root } = await withTopic({ options: { key_header: keyHeader } });
  const expected = [];
  for (const dialect of DIALECTS) {
    const client = await dialectClient(broker, dialect);
    const key = dialect.padEnd(255, '.');
    const named = message('a', [[keyHeader, 'named']]);
    const statuses = [
      await client.send([named, message('b'), message('c')], key),
      await client.send([named, message('d')]),
    ];
    expect(statuses).toEqual([0, 0]);
    expected.push('named', key, key, 'named', undefined);
  }
  expect(await keysIn(root)).toEqual(expected);

  await root.updateTopic('s', 't', { options: { key_header: 'another' } });
  expect(await keysIn(root)).toEqual(expected);
});

test('a compacted topic refuses a whole batch in which one message has no key', async () => {
  const { broker, root } = await withTopic({ options: { cleanup: 'compact', key_header: 'k' } });
  const refusal = root.send(at(0), [{ key: 'a', payload: 'a' }, 'keyless']);
  expect(await outcome(refusal)).toBe('keyRequired');
  await expect(refusal).rejects.toThrow('every message needs a key');
  for (const dialect of DIALECTS) {
    const client = await dialectClient(broker, dialect);
    expect(await client.send([message('a', [['k', 'a']]), message('keyless')]), dialect).toBe(4028);
  }
  expect((await root.send(at(0), [{ key: 'a', payload: 'a' }])).firstOffset).toBe(0);
});

test("Iggy's dialects read stand-ins for a tombstone and for headers that they cannot hold", async () => {
  const { broker, root } = await withTopic();
  const headers = { empty: '', usual: 'u', baggage: 'b'.repeat(8192) };
  await root.send(at(0), [
    { payload: 'wide', headers },
    { key: 'k', deleted: true },
  ]);
  const [wide, tombstone] = await root.poll(at(0));
  expect([wide.headers, tombstone.deleted]).toEqual([headers, true]);

  for (const dialect of DIALECTS) {
    const { messages } = await (await dialectClient(broker, dialect)).poll({ strategy: 'first', count: 10 });
    expect(
      messages.map(({ payload, headers }) => [payload.toString(), headers]),
      dialect,
    ).toEqual([['wide', [['usual', 'u']]], dialect === '0.6' ? ['\0', []] : ['', [['galgo-deleted', true]]]]);
  }
});

test('deduplication keeps the keys of the messages that it leaves in, across a restart', async () => {
  const { broker, root } = await withTopic({ asProcess: true, options: { deduplication: true } });
  const keyed = (id) => ({ id: BigInt(id), key: `k${id}`, payload: `${id}` });
  await root.send(at(0), [1, 2].map(keyed));
  await root.send(at(0), [2, 3, 1].map(keyed).concat({ id: 4n, key: 'k4', deleted: true }));
  await root.send(
    { ...inTopic, key: 'route' },
    [3n, 5n].map((id) => ({ id, payload: 'routed' })),
  );

  const again = await broker.crashAndRestart();
  expect((await again.send(at(0), [5, 6, 4].map(keyed))).duplicates).toEqual([
    { index: 0, offset: 4 },
    { index: 2, offset: 3 },
  ]);
  expect(await keysIn(again)).toEqual(['k1', 'k2', 'k3', 'k4', 'route', 'k6']);
});
