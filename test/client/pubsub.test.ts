import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';
import zlib from 'node:zlib';
import { expect, test } from 'vitest';
import { codecs } from '../../dist/client/index.js';
import { range, sharedBroker, take } from './setup.js';

const broker = sharedBroker();
const encryptionKey = randomBytes(32);

test('every subscriber gets every message from its start, and first use creates the topic', async () => {
  const client = await broker.client();
  const options = { codec: codecs.string };
  const [early, publisher] = await Promise.all([
    client.subscriber('/news/all', options),
    client.publisher('/news/all'),
  ]);
  await publisher.send('one');
  const late = await client.subscriber('/news/all', options);
  await publisher.send('two');
  expect([await take(early, 2), await take(late, 1)]).toEqual([['one', 'two'], ['two']]);
  await expect(client.publisher('news/all')).rejects.toThrow('/namespace/topic');
});

test('values flow through Node streams and Web Streams', async () => {
  const client = await broker.client();
  const options = { codec: codecs.msgpack() };
  const values = range(300).map((n) => ({ n, at: new Date(n) }));
  const publisher = await client.publisher('/streams/both', { ...options, highWaterBytes: 1000 });
  await pipeline(Readable.from(values.slice(0, 150)), publisher.toWritable());
  await ReadableStream.from(values.slice(150)).pipeTo(publisher.toWebStream());
  for (const form of ['toReadable', 'toWebStream']) {
    const seen = [];
    for await (const value of (await client.subscriber('/streams/both', { ...options, from: 'first' }))[
      form
    ]())
      if (seen.push(value) === 300) break;
    expect(seen).toEqual(values);
  }
});

test.each(['gzip', 'brotli', ...(zlib.zstdCompressSync ? ['zstd'] : [])])(
  '%s is named in a header, and bounded when expanded',
  async (compression) => {
    const { client, target } = await broker.topic();
    const producer = await client.producer({ ...target, compression });
    await Promise.all([producer.send('a'.repeat(10_000), { headers: { own: 1 } }), producer.send('tiny')]);
    const [large, tiny] = await client.poll(target);
    expect([large.headers, large.payload.length < 100, tiny.headers]).toEqual([
      { own: 1, 'galgo-compression': compression },
      true,
      {},
    ]);
    expect(await take(await client.consumer({ ...target, codec: codecs.string }), 2)).toEqual([
      'a'.repeat(10_000),
      'tiny',
    ]);
    const { value: first } = await (await client.consumer(target))[Symbol.asyncIterator]().next();
    expect(first.headers).toEqual({ own: 1 });
    await expect(take(await client.consumer({ ...target, maxExpandedBytes: 9999 }), 1)).rejects.toThrow(
      'maxExpandedBytes',
    );
  },
);

test('payload and headers are each stored as nonce, AES-256-GCM ciphertext and tag', async () => {
  const { client, target } = await broker.topic();
  await (await client.producer({ ...target, encryptionKey })).send('secret', { headers: { k: 'v' } });
  const [{ payload, headerBytes }] = await client.poll(target);
  const key = await crypto.subtle.importKey('raw', encryptionKey, 'AES-GCM', false, ['decrypt']);
  const open = async (bytes) =>
    String(
      Buffer.from(
        await crypto.subtle.decrypt({ name: 'AES-GCM', iv: bytes.subarray(0, 12) }, key, bytes.subarray(12)),
      ),
    );
  expect([await open(payload), await open(headerBytes)]).toEqual([
    'secret',
    '\x02\x01\0\0\0k\x02\x01\0\0\0v',
  ]);
});

test('an encrypted and compressed message needs its key, also in a dead-letter topic', async () => {
  const { client, target } = await broker.topic();
  const text = 'secret '.repeat(100);
  await (await client.producer({ ...target, encryptionKey, compression: 'gzip' })).send(text);
  const options = { ...target, codec: codecs.string, encryptionKey: encryptionKey.toString('base64') };
  const consumer = await client.consumer(options);
  void consumer.run(() => Promise.reject(new Error('No.')), { retries: 0, deadLetter: 'dead' });
  expect(await take(await client.consumer({ ...options, topic: 'dead', create: true }), 1)).toEqual([text]);
  await expect(
    take(await client.consumer({ ...options, encryptionKey: randomBytes(32) }), 1),
  ).rejects.toMatchObject({ code: 'undecodableMessage' });
});

test('a script that closes nothing stays for its sends, and then exits by itself', async () => {
  const { client, target } = await broker.topic();
  const script = `
    import { connect } from 'galgo/client';
    const client = await connect(${JSON.stringify(broker.login)});
    const target = ${JSON.stringify(target)};
    const producer = await client.producer({ ...target, lingerMs: 20 });
    const values = (await client.consumer({ ...target, group: 'g' })).values();
    producer.write('first');
    console.log(String((await values.next()).value));
    producer.write('last');`;
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', script], {
    timeout: 30_000,
  });
  expect([stdout, (await client.poll(target)).count]).toEqual(['first\n', 2]);
});
