import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Keyring } from '../../dist/log/keyring.js';
import { snapshotOf } from '../log/support.js';
import { startTestBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, openConnection, openWithTopic, readAll } from '../support/topic.js';
import { findingsIn, newKey, startWith } from './support.js';

const SECRETS = [
  'a-payload',
  'header-key',
  'header-value',
  'a-user-name',
  'a-stream-name',
  'id-of-a-message!',
];

async function storeSecrets(key) {
  const broker = await startWith(key);
  const client = await openWithTopic(broker, { options: { deduplication: true } });
  await client.createStream('a-stream-name');
  await client.createUser({ username: 'a-user-name', password: 'a-password' });
  const id = BigInt(`0x${Buffer.from('id-of-a-message!').reverse().toString('hex')}`);
  await client.send(FIRST_PARTITION, [
    { id, payload: 'a-payload', headers: { 'header-key': 'header-value' } },
  ]);
  await broker.close();
  return broker.path;
}

function secretsIn(path) {
  const everything = Buffer.concat([...snapshotOf(path).values()]);
  return SECRETS.filter((secret) => everything.includes(secret));
}

async function sendAndRead(key, path, text) {
  const broker = await startWith(key, path);
  const client = await openConnection(broker);
  await client.send(FIRST_PARTITION, [text]);
  const texts = await readAll(client);
  await broker.close();
  return texts;
}

test('no payload, header, id or name is in the directory, and fsck needs no key', async () => {
  expect(secretsIn(await storeSecrets('none'))).toEqual(SECRETS);
  const path = await storeSecrets(newKey());
  expect(secretsIn(path)).toEqual([]);
  expect(await findingsIn(path)).toEqual([]);
});

test('a wrong or missing key stops the start and changes nothing, even without the list of ids', async () => {
  const key = newKey();
  const path = await storeSecrets(key);
  const contents = () => [...snapshotOf(path)].map(([name, bytes]) => name + bytes.toString('hex')).join();
  for (const isListed of [true, false]) {
    if (!isListed) fs.rmSync(join(path, 'key-ids'));
    const before = contents();
    await expect(startWith('none', path)).rejects.toThrow('no key was given');
    await expect(startWith(newKey(), path)).rejects.toThrow('not among those given');
    if (isListed) expect(contents() === before).toBe(true);
  }
  expect(await sendAndRead(key, path, 'more')).toEqual(['a-payload', 'more']);
});

test('a plain directory takes a key, and then another, and everything still reads', async () => {
  const [first, second] = [newKey(), newKey()];
  const path = await storeSecrets('none');
  await sendAndRead(first, path, 'one');
  expect(secretsIn(path)).toEqual(['a-payload', 'header-key', 'header-value', 'id-of-a-message!']);
  await sendAndRead(`${second},${first}`, path, 'two');
  for (const lone of [first, second]) await expect(startWith(lone, path)).rejects.toThrow('not among');
  expect(await sendAndRead(`${second},${first}`, path, 'three')).toEqual([
    'a-payload',
    'one',
    'two',
    'three',
  ]);

  fs.writeFileSync(join(path, 'key-ids'), `${new Keyring([Buffer.from(second, 'hex')]).ids}\r\n`);
  const client = await openConnection(await startWith(second, path));
  const from = (offset) => client.poll({ ...FIRST_PARTITION, from: { offset } });
  expect((await from(0)).count).toBe(1);
  await expect(from(1)).rejects.toMatchObject({ code: 'cannotReadMessage' });
  expect((await from(2)).count).toBe(2);
});

test('a key file reads as editors save it, and a bad key is never quoted', async () => {
  const key = newKey();
  const path = await storeSecrets(key);
  const file = join(scratchDirectory(), 'keys');
  const start = () => startTestBroker({ system: { path }, encryption: { key_file: file } });
  await expect(start()).rejects.toThrow('Cannot read encryption.key_file');
  fs.writeFileSync(file, '# empty\n');
  await expect(start()).rejects.toThrow('holds no key');
  fs.writeFileSync(file, key.slice(1));
  const { message } = await start().catch((error) => error);
  expect(message).toContain('malformed');
  expect(message).not.toContain(key.slice(1));
  fs.writeFileSync(file, `\ufeff# May\r\n${Buffer.from(key, 'hex').toString('base64')}\r\n`, 'utf16le');
  expect(await readAll(await openConnection(await start()))).toEqual(['a-payload']);
});

test('the same bytes never encrypt alike, and any change is refused', () => {
  const keys = [Buffer.alloc(32, 1)];
  const [plain, context] = [Buffer.from('the same sixteen'), Buffer.from('here')];
  const [one, other] = [0, 1].map(() => new Keyring(keys).encrypt(plain, context));
  expect(one.subarray(32, 48)).not.toEqual(other.subarray(32, 48));
  const keyring = new Keyring(keys);
  expect(keyring.decrypt(one, context, 'file')).toEqual(plain);
  expect(() => keyring.decrypt(one, Buffer.from('there'), 'file')).toThrow('altered');
  for (let at = 0; at < one.length; at++) {
    const changed = Buffer.from(one);
    changed[at] ^= 1;
    expect(() => keyring.decrypt(changed, context, 'file')).toThrow(/altered|not among/);
  }
});
