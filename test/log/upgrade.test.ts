import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Catalog } from '../../dist/core/catalog/catalog.js';
import { FormatGate } from '../../dist/log/format-gate.js';
import { fsck } from '../../dist/log/fsck/fsck.js';
import { parseJournal } from '../../dist/log/journal-format.js';
import { MessageLog } from '../../dist/log/message-log/index.js';
import { nodeDisk } from '../../dist/log/node-disk.js';
import { startWith } from '../at-rest/support.js';
import { connect, TOPIC } from '../damage/support.js';
import { startTestBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { snapshotOf, soundCopyOf } from './support.js';

const UUID = /^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/;
const textOf = (path, name) => fs.readFileSync(join(path, name), 'utf8').trim();
const segmentsOf = (path) => [...snapshotOf(path)].filter(([name]) => name.endsWith('.log'));

/** The directory's, and then each topic's. It replaces the journal with a snapshot. */
async function identitiesIn(path) {
  const catalog = await Catalog.open(nodeDisk, join(path, 'catalog'), {
    report() {},
    compactAfterBytes: -1e9,
  });
  await catalog.write((commit) => commit({ type: 'reserveSessions', below: catalog.state.sessionsBelow }));
  await catalog.close();
  const topics = catalog.state.streams.all().flatMap((stream) => stream.topics.all());
  return [textOf(path, 'identity'), ...topics.map(({ identity }) => identity)];
}

test('a start upgrades the directory, rewrites no segment, and gives it and its topics lasting identities', async () => {
  const path = await soundCopyOf('format-1/broker');
  const segments = segmentsOf(path);
  const broker = await startTestBroker({ system: { path } });
  const client = await connect(broker);
  await client.createTopic('shop', 'new');
  await client.storeOffset({ ...TOPIC, partitionId: 0, consumer: 'a stored name' }, 5);
  await broker.close();
  expect([textOf(path, 'galgo-format'), segmentsOf(path)]).toEqual(['2', segments]);
  const journals = [...snapshotOf(path)].filter(([name]) => name.includes('offsets.'));
  const entries = journals.flatMap(([name, bytes]) => parseJournal(bytes, name).entries);
  expect(entries.filter((entry) => entry.includes('a stored name'))).toHaveLength(1);

  const identities = await identitiesIn(path);
  expect([...new Set(identities)]).toEqual(Array(4).fill(expect.stringMatching(UUID)));
  await (await startTestBroker({ system: { path } })).close();
  expect(await identitiesIn(path)).toEqual(identities);
});

test('neither fsck nor a start that fails upgrades it', async () => {
  const path = await soundCopyOf('format-1/broker');
  await fsck(path, { repair: true, onFinding() {} });
  const { address } = await startTestBroker();
  await expect(startTestBroker({ system: { path }, tcp: { address } })).rejects.toThrow('in use');
  const packed = await soundCopyOf('format-1/packed');
  await expect(startWith('22'.repeat(32), packed)).rejects.toThrow('key');
  expect([path, packed].map((root) => textOf(root, 'galgo-format'))).toEqual(['1', '1']);
});

test.each([
  ['\ufeff1\r\n', 'utf8'],
  ['\ufeff1\r\n', 'utf16le'],
])('a format file that an editor saved as %j in %s is upgraded', (text, encoding) => {
  const root = scratchDirectory();
  const file = join(root, 'galgo-format');
  fs.writeFileSync(file, text, encoding);
  expect([1, 2].map(() => new FormatGate(nodeDisk, root).raise())).toEqual([true, false]);
  expect(fs.readFileSync(file, encoding)).toBe('\ufeff2\r\n');
});

test('a MessageLog keeps format 1 until its first key', async () => {
  const path = await soundCopyOf('format-1/message-log');
  let log = await MessageLog.open(path);
  await log.write(['four', { payload: 'five' }]);
  expect(textOf(path, 'galgo-format')).toBe('1');
  await log.write([{ key: 'a', payload: '' }, 'no key']);
  expect([await log.delete('a'), textOf(path, 'galgo-format')]).toEqual([7, '2']);
  await log.write(await log.readSlice(5));
  await log.close();

  log = await MessageLog.open(path);
  const entries = await log.readSlice(4);
  await log.close();
  const [key, empty] = [Buffer.from('a'), Buffer.alloc(0)];
  const keyed = [
    { key, payload: empty },
    { payload: Buffer.from('no key') },
    { key, payload: empty, deleted: true },
  ];
  expect(entries.map(({ offset, timestamp, ...rest }) => rest)).toStrictEqual([
    { payload: Buffer.from('five') },
    ...keyed,
    ...keyed,
  ]);
});

test('a MessageLog refuses a bad key, and with it the whole write', async () => {
  const log = await MessageLog.open(scratchDirectory());
  for (const [entry, complaint] of [
    [{ key: '', payload: 'x' }, 'at least one byte'],
    [{ key: 'k'.repeat(65_536), payload: 'x' }, 'at most 65535 bytes'],
    [{ key: 7, payload: 'x' }, 'A key is'],
    [{ deleted: true }, 'A key is'],
    [{ key: 'k' }, 'An entry is'],
    [{ key: 'k', payload: 'x', deleted: true }, 'no payload'],
  ])
    await expect(log.write(['good', entry])).rejects.toThrow(complaint);
  expect(log.nextOffset).toBe(0);
  await log.close();
});
