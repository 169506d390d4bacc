import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import { at, inTopic, runningBroker, withTopic } from '../core/harness.js';
import { COMPACTED, writeGaps } from '../support/gaps.js';
import { pythonWithSdk, skipPython } from '../support/python.js';

const SCRIPT = fileURLToPath(new URL('sdk.py', import.meta.url));
const VERSIONS = ['0.6.0', '0.7.0', '0.8.0', '0.9.0'];
const letters = (messages) => messages.map(({ text }) => text).join('');

async function runSdk(version, broker, ...steps) {
  const python = await pythonWithSdk(version);
  return JSON.parse(await python.run(SCRIPT, String(broker.port), JSON.stringify(steps)));
}

async function storedIn(client) {
  return [...(await client.poll(at(0)))].map(({ offset, payload, id, timestamp }) => ({
    offset,
    text: payload.toString(),
    id: String(id),
    timestamp,
  }));
}

describe.skipIf(skipPython)("Iggy's Python SDK", { timeout: 180_000 }, () => {
  test('0.9.0 finds every message and offset after kill -9 and a change of shard count', async () => {
    const broker = await runningBroker({ asProcess: true, settings: { shards: { count: 1 } } });
    const [partitionCount, , , , all, ...polls] = await runSdk(
      '0.9.0',
      broker,
      ['create', 3],
      ['send', 0, [...'abc']],
      ['send', 0, [...'de']],
      ['send', 2, [...'xyz']],
      ['poll', 0, ['First'], 10],
      ['poll', 0, ['Last'], 3],
      ['poll', 0, ['Offset', 1], 3],
      ['poll', 2, ['Next'], 2, true],
      ['consume', 'g', 2],
    );
    expect([partitionCount, ...[all, ...polls].map(letters)]).toEqual([3, 'abcde', 'cde', 'bcd', 'xy', 'ab']);

    const root = await broker.crashAndRestart({ shards: { count: 2 } });
    expect((await root.getOffset({ ...at(0), group: 'g' })).storedOffset).toBe(1);
    const [again, sinceTime, next] = await runSdk(
      '0.9.0',
      broker,
      ['poll', 0, ['First'], 10],
      ['poll', 0, ['Timestamp', all[3].timestamp], 10],
      ['poll', 2, ['Next'], 10],
    );
    expect(again).toEqual(all);
    expect(sinceTime).toEqual(all.filter(({ timestamp }) => timestamp >= all[3].timestamp));
    expect(letters(next)).toBe('z');
  });

  test('0.9.0 sends a key to the partition that the broker would pick, with its headers', async () => {
    const broker = await runningBroker();
    const keys = [...'abcdefgh'];
    const sends = keys.map((key) => ['send_by_key', key, { origin: 'python' }]);
    const [, ...partitionIds] = await runSdk('0.9.0', broker, ['create', 5], ...sends);

    const root = await broker.connect();
    const receipts = await Promise.all(keys.map((key) => root.send({ ...inTopic, key }, [key])));
    expect(receipts.map(({ partitionId }) => partitionId)).toEqual(partitionIds);
    const [first] = await root.poll(at(partitionIds[0]));
    expect(first.headers).toEqual({ origin: 'python' });
  });

  test('0.6.0 to 0.9.0 share one topic on one port, each reading what the others wrote', async () => {
    // Go's SDK for Iggy 0.8 logs in with the same bytes as 0.6.0, which here reads before it has sent.
    const { broker, root } = await withTopic({ settings: { tcp: { classic_dialect: '0.6' } } });
    await root.send(at(0), [{ payload: 'galgo', headers: { origin: 'galgo', attempt: 1 } }]);
    await Promise.all(
      VERSIONS.map((version) => runSdk(version, broker, ['send', 0, [version, `ñ ${version}`]])),
    );
    const stored = await storedIn(root);
    const sent = ['galgo', ...VERSIONS, ...VERSIONS.map((version) => `ñ ${version}`)];
    expect(stored.map(({ text }) => text).sort()).toEqual(sent.sort());
    expect(new Set(stored.map(({ id }) => id)).size).toBe(sent.length);

    // Each also takes its turn in one group, from where the one before it committed.
    for (const [turn, version] of VERSIONS.entries()) {
      const [all, consumed] = await runSdk(version, broker, ['poll', 0, ['First'], 100], ['consume', 'g', 2]);
      expect(all, version).toEqual(stored);
      expect(consumed, version).toEqual(stored.slice(2 * turn, 2 * turn + 2));
    }
  });

  test('0.6.0 to 0.9.0 read across gaps, and past tombstones and wide headers', async () => {
    const { broker, root } = await withTopic({
      options: COMPACTED,
      settings: { tcp: { classic_dialect: '0.6' } },
    });
    const { kept, endOffset } = await writeGaps(root);
    const headers = { empty: '', usual: 'u', baggage: 'b'.repeat(8192) };
    await root.send(at(0), [
      { key: 'wide', payload: 'wide', headers },
      { key: 'k', deleted: true },
    ]);
    const offsets = [...kept, endOffset, endOffset + 1];

    const readsAll = async (version) => {
      const reads = await runSdk(
        version,
        broker,
        ['poll', 0, ['First'], 100],
        ['poll', 0, ['Last'], 4],
        ['poll', 0, ['Offset', kept.at(-1) + 1], 1],
        ['consume', version, offsets.length],
      );
      expect(
        reads.map((messages) => messages.map(({ offset }) => offset)),
        version,
      ).toEqual([offsets, offsets.slice(-4), [endOffset], offsets]);
      expect(letters(reads[0].slice(-2)), version).toBe(version === '0.6.0' ? 'wide\0' : 'wide');
    };
    await Promise.all(VERSIONS.map(readsAll));
    expect(await runSdk('0.9.0', broker, ['headers_from', endOffset])).toEqual([
      [{ usual: 'u' }, { 'galgo-deleted': true }],
    ]);
  });

  test('0.6.0 needs no setting once it has sent', async () => {
    const { broker, root } = await withTopic();
    await root.send(at(0), ['galgo']);
    const [, all] = await runSdk('0.6.0', broker, ['send', 0, ['0.6.0']], ['poll', 0, ['First'], 100]);
    expect(letters(all)).toBe('galgo0.6.0');
    expect(all).toEqual(await storedIn(root));
  });
});
