import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { Batch } from '../../dist/client/index.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { Keyring } from '../../dist/log/keyring.js';
import { unpackRecord } from '../../dist/log/packed-record.js';
import { flipBit, range } from '../log/support.js';
import { spawnBroker } from '../support/broker.js';
import * as wire from '../support/frames.js';
import { FIRST_PARTITION, openConnection, openWithTopic, readAll, textsOf } from '../support/topic.js';
import { findingsIn, GZIP, newKey, segmentIn, startWith } from './support.js';

const { id, name, u32, u64 } = wire;

async function storedSegment(payload) {
  const broker = await startWith('none');
  const client = await openWithTopic(broker, { options: GZIP });
  await client.send(FIRST_PARTITION, [payload]);
  await broker.close();
  return segmentIn(broker.path).bytes;
}

test('a topic compresses what it can, never grows, and unpacks no more than a record states', async () => {
  expect((await storedSegment(randomBytes(50_000))).length).toBeLessThanOrEqual(80 + 48 + 50_000);
  const record = await storedSegment('text '.repeat(10_000));
  expect(record.length).toBeLessThan(1000);
  record.writeUInt32LE(200, 80);
  const kernel = new PrivateKernel();
  expect(() => unpackRecord(record, kernel, kernel.reserve(200), new Keyring(), 'f')).toThrow('size that it');
});

async function classic(broker, dialect) {
  const socket = connect(broker.port, '127.0.0.1');
  onTestFinished(() => socket.destroy());
  const chunks = socket[Symbol.asyncIterator]();
  await once(socket, 'connect');
  const ask = async (frame) => {
    socket.write(frame);
    let bytes = Buffer.alloc(0);
    while (bytes.length < 8 || bytes.length < 8 + bytes.readUInt32LE(4))
      bytes = wire.join(bytes, (await chunks.next()).value);
    expect(bytes.readUInt32LE(0)).toBe(0);
    return bytes.subarray(8);
  };
  await ask(wire.loginFrame(dialect, [name('iggy'), name('iggy')]));
  const format = wire.formatOf(dialect);
  const run = (code, ...body) => ask(wire.requestFrame(dialect, { code }, body));
  return {
    send: (message) =>
      run(101, wire.sized(id('s'), id('t'), 2, 4, u32(0), u32(1)), wire.sendData(format, [message])),
    async poll() {
      const reply = await run(100, 1, id(1), id('s'), id('t'), 1, u32(0), 1, u64(0), u32(10), 0);
      return wire.readMessages(format, reply.subarray(16));
    },
  };
}

test('each frame format reads from disk what each wrote', async () => {
  const key = newKey();
  const broker = await startWith(key);
  const dialects = ['0.6', '0.7', '0.8'];
  const texts = [...dialects, 'newest'].map((text) => text.repeat(200));
  const client = await openWithTopic(broker, { options: GZIP });
  for (const [at, dialect] of dialects.entries()) {
    const message = { id: at + 1, origin: 5, payload: Buffer.from(texts[at]), headers: [['k', 'v']] };
    await (await classic(broker, dialect)).send(message);
  }
  await client.send(FIRST_PARTITION, [{ payload: texts[3], headers: { k: 'v' } }]);
  await broker.close();

  const again = await startWith(key, broker.path);
  expect(await readAll(await openConnection(again))).toEqual(texts);
  for (const dialect of dialects) {
    const messages = await (await classic(again, dialect)).poll();
    expect(messages.map(({ payload, headers }) => [`${payload}`, headers])).toEqual(
      texts.map((text) => [text, [['k', 'v']]]),
    );
  }
});

test('small, scattered and huge polls are right, warm and cold, in the least memory', async () => {
  const key = newKey();
  const system = { memory_budget: '32 MiB' };
  const broker = await startWith(key, undefined, system);
  const client = await openWithTopic(broker, { options: GZIP });
  const texts = range(0, 640).map((at) => `${at};`.padEnd(at < 600 ? 100 : at === 620 ? 5e6 : 3e5));
  for (let at = 0; at < 640; at += 5) await client.send(FIRST_PARTITION, texts.slice(at, at + 5));
  async function check(reader) {
    for (const offset of [...range(0, 100).map((at) => at * 3), 599, 7, 621, 333]) {
      const read = textsOf(await reader.poll({ ...FIRST_PARTITION, from: { offset }, count: 3 }));
      expect(read.length).toBeGreaterThan(0);
      expect(read.every((text, at) => text === texts[offset + at])).toBe(true);
    }
    expect((await readAll(reader)).join() === texts.join()).toBe(true);
  }
  await check(client);
  await client.send(FIRST_PARTITION, ['cached']);
  texts.push('cached');
  await check(client);
  await broker.close();
  await check(await openConnection(await startWith(key, broker.path, system)));
});

test('after a kill, repeats are still known by sequence and by id', async () => {
  const env = { GALGO_ENCRYPTION_KEY: newKey() };
  const broker = await spawnBroker({ env });
  const send = (client, firstSequence, ...ids) => {
    const messages = ids.map((each) => ({ id: BigInt(each), payload: `${each}`.repeat(300) }));
    const idempotence = { producerId: 9n, epoch: 0, firstSequence };
    return client.send(FIRST_PARTITION, Batch.of(messages, { idempotence }));
  };
  const first = await openWithTopic(broker, { options: { ...GZIP, deduplication: true } });
  await send(first, 0, 1, 2);
  await broker.kill();
  const second = await openConnection(await startWith(env.GALGO_ENCRYPTION_KEY, broker.path));
  expect((await send(second, 0, 1, 2)).firstOffset).toBe(0);
  await send(second, 2, 2, 3);
  expect(await readAll(second)).toEqual(['1', '2', '3'].map((text) => text.repeat(300)));
});

test.each([
  ['header', 20],
  ['body', 200],
])('damage to the %s of a dense record costs it alone, also with no index', async (_, position) => {
  const key = newKey();
  const broker = await startWith(key);
  const client = await openWithTopic(broker, { options: GZIP });
  await client.send(
    FIRST_PARTITION,
    range(0, 1000).map(() => ({ id: 1n, payload: 'x' })),
  );
  await broker.close();
  const later = await startWith(key, broker.path);
  await (await openConnection(later)).send(FIRST_PARTITION, ['after']);
  await later.close();
  const { file, bytes } = segmentIn(broker.path);
  expect(bytes.length).toBeLessThan(1000 * 48);
  flipBit(file, position);
  fs.rmSync(file.replace(/log$/, 'index'));

  const damaged = await startWith(key, broker.path);
  const reader = await openConnection(damaged);
  await expect(readAll(reader)).rejects.toMatchObject({ code: 'cannotReadMessage' });
  expect(textsOf(await reader.poll({ ...FIRST_PARTITION, from: { offset: 1000 } }))).toEqual(['after']);
  await damaged.close();
  expect(await findingsIn(broker.path, true)).toMatchObject([
    { problem: expect.stringContaining('0 to 999') },
  ]);
  expect(await readAll(await openConnection(await startWith(key, broker.path)))).toEqual(['after']);
});
