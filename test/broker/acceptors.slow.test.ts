import { cpSync, mkdirSync, readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { RawClient } from '../net/raw-client.js';
import { spawnBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { openConnection, openWithTopic, readAll, TOPIC } from '../support/topic.js';

const inProject = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

/** SIGUSR2 upsets its second acceptor. */
function brokerToUpset(upset, env = {}) {
  const preload = `--require ${JSON.stringify(inProject('test/broker/upset-an-acceptor.cjs'))}`;
  return spawnBroker({ acceptors: 3, shards: 1, env: { NODE_OPTIONS: preload, UPSET: upset, ...env } });
}

test.each([
  ['throw', 'a fault'],
  ['exit', 'its thread exited with code 7'],
])('an acceptor that ends by %s stops the broker, and nothing is lost', async (upset, reason) => {
  const broker = await brokerToUpset(upset);
  await openWithTopic(broker);
  await (await openConnection(broker)).send({ ...TOPIC, partitionId: 0 }, ['kept']);
  broker.child.kill('SIGUSR2');
  expect(await broker.exited).toBe(1);
  expect(JSON.stringify(broker.logs)).toContain(`Acceptor 2 died: ${reason}`);
  expect(await readAll(await openConnection(await spawnBroker({ path: broker.path })))).toEqual(['kept']);
});

test('health fails while an acceptor makes no progress, and names it', async () => {
  const env = {
    GALGO_HTTP_ENABLED: 'true',
    GALGO_HTTP_ADDRESS: '127.0.0.1:0',
    GALGO_SHARDS_STALL_TIMEOUT: '1s',
  };
  const broker = await brokerToUpset('stall', env);
  const { http } = broker.logs.find(({ msg }) => msg === 'Galgo is ready');
  const health = async () => {
    const response = await fetch(`http://${http}/health/live`);
    return `${response.status} ${await response.text()}`;
  };
  await expect.poll(health, { timeout: 10_000 }).toMatch(/^200/);
  broker.child.kill('SIGUSR2');
  await expect.poll(health, { timeout: 10_000 }).toMatch(/^503.*Acceptor 2 has been stuck/);
  await expect.poll(health, { timeout: 10_000 }).toMatch(/^200/);
});

/** The package as `npm install --omit=optional` leaves it. Returns its command. */
function installWithoutKoffi() {
  const root = scratchDirectory();
  for (const name of ['package.json', 'bin', 'dist'])
    cpSync(inProject(name), join(root, name), { recursive: true });
  mkdirSync(join(root, 'node_modules'));
  for (const name of readdirSync(inProject('node_modules')).filter((name) => name !== 'koffi')) {
    symlinkSync(inProject(`node_modules/${name}`), join(root, 'node_modules', name));
  }
  return join(root, 'bin', 'galgo.cjs');
}

test.each([
  ['is not installed', () => ({ bin: installWithoutKoffi() })],
  ['cannot be loaded', () => ({ env: { NODE_OPTIONS: '--no-addons' } })],
])('where koffi %s, one line says so and one acceptor serves', async (state, optionsOf) => {
  const broker = await spawnBroker({ acceptors: 3, ...optionsOf() });
  const client = await RawClient.open(broker);
  expect((await client.ask(client.ping())).status).toBe(0);
  expect(broker.logs.filter(({ level }) => level >= 40).map(({ msg }) => msg)).toEqual([
    `Running one acceptor, not 3: the optional package koffi ${state}.`,
  ]);
});
