import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { settingsFrom } from '../../dist/client/connection/options.js';
import { Connection, connect } from '../../dist/client/index.js';
import { sharedBroker } from './setup.js';

const broker = sharedBroker();

async function listen(onConnection) {
  const server = createServer(onConnection);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return `127.0.0.1:${server.address().port}`;
}

const hangsUp = () => listen((socket) => socket.destroy());
const brokerAddress = () => new URL(broker.login.url).host;

test.each([
  [{ url: 'galgo://ann:a,b@a:1,b,[::1]:3' }, ['a 1', 'b 8090', '::1 3']],
  [{ url: 'galgo+ws://t@a, b:2/galgo?timeout=1s' }, ['a 8092', 'b 2']],
  [{ addresses: ['a:1', ' [::1] '], port: 7 }, ['a 1', '::1 7']],
  [{ url: 'galgo://a:1,b:2', host: 'c' }, ['c 8090']],
  [{ url: 'galgo://a:1', addresses: ['c:3'] }, ['c 3']],
])('%j names its nodes', (options, expected) => {
  expect(settingsFrom(options).addresses.map(({ host, port }) => `${host} ${port}`)).toEqual(expected);
});

test.each([
  [{ url: 'galgo://ann:hunter2@a:1,' }, 'A connection string looks like'],
  [{ url: 'galgo://ann:hunter2@a:1,b:70000' }, 'port must be a number from 1 to 65535'],
  [{ addresses: [] }, 'an array of 1 to 256'],
  [{ addresses: 'a:1' }, 'an array of 1 to 256'],
  [{ addresses: ['a:1', 'galgo://ann:hunter2@b:1'] }, /^Address 2 is not host:port, such as [\d.:]+$/],
  [{ addresses: ['a:1'], host: 'b' }, 'a host or addresses, not both'],
])('%j is refused', (options, message) => {
  expect(() => settingsFrom(options)).toThrow(message);
});

test('a client passes over an address that hangs up and one that never answers, and closes the latter', async () => {
  let abandoned = null;
  const silent = await listen((socket) => {
    abandoned = once(socket.resume(), 'close');
  });
  const client = await connect({ ...broker.login, addresses: [await hangsUp(), silent, brokerAddress()] });
  await client.ping();
  await abandoned;
  await client.close();
});

test('if no address answers, the error names each', async () => {
  const addresses = [await hangsUp(), await hangsUp()];
  const error = await Connection.open({ addresses }).catch((failure) => failure);
  expect(error.code).toBe('connectionFailed');
  for (const address of addresses) expect(error.message).toContain(address);
});

test('a refused login is reported as such, whatever else is listed', async () => {
  const addresses = [await hangsUp(), brokerAddress(), await hangsUp()];
  await expect(connect({ addresses, username: 'iggy', password: 'wrong' })).rejects.toMatchObject({
    code: 'invalidCredentials',
  });
});
