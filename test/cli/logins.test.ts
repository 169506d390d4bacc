import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { Connection } from '../../dist/client/index.js';
import { startTestBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { makeCertificates } from '../transports/support.js';
import { commandLine, sharedBroker } from './support.js';

const galgo = sharedBroker();
const other = sharedBroker({ GALGO_ROOT_PASSWORD: 'another-key' });
const statePath = join(galgo.directory, 'home', 'state.json');
let ada: { id: number };
beforeAll(async () => {
  ada = await galgo.admin.createUser({ username: 'ada', password: 'ada-secret' });
});

test('login keeps a token and no password, and logout revokes it', async () => {
  await galgo.ok('login -u ada -p ada-secret 1h');
  const state = readFileSync(statePath, 'utf8');
  expect(state).not.toContain('ada-secret');
  expect(statSync(statePath).mode & 0o777).toBe(0o600);
  const printed = await galgo.script('me', 'session status', 'logout');
  expect(printed.match(/^User +\d+$/gm).map((line) => Number(line.slice(4)))).toEqual([ada.id, ada.id]);
  const { token } = JSON.parse(state).logins[0];
  await expect(Connection.open({ url: galgo.env.GALGO_TCP_ADDRESS, token })).rejects.toMatchObject({
    name: 'BrokerError',
  });
});

test('a stored token logs in by its name', async () => {
  await galgo.ok('-u ada -p ada-secret pat create deploy --store-token');
  expect((await galgo.json('-n deploy me')).userId).toBe(ada.id);
});

test("a context reaches its broker, and no broker is offered another's secret", async () => {
  const there = other.env.GALGO_TCP_ADDRESS;
  const unknown = await galgo.run(`--tcp-server-address ${there} me`);
  expect(unknown).toMatchObject({ code: 4, stderr: expect.stringContaining('No login is known') });

  const printed = await galgo.script(
    `context create far --tcp-server-address ${there} -u keeper -p another-key`,
    'context use far',
    'stream create away',
    `--tcp-server-address ${galgo.env.GALGO_TCP_ADDRESS} stream create home`,
    'context show far',
    'context list --json',
    'context delete far',
    'stream create back',
  );
  expect(printed).not.toContain('another-key');
  const names = async ({ admin }) => (await admin.getStreams()).map(({ name }) => name);
  expect([await names(galgo), await names(other)]).toEqual([['home', 'back'], ['away']]);
});

test('a shell with a login keeps its transport and its TLS, and keeps the login to its broker', async () => {
  const certs = await makeCertificates();
  const broker = await startTestBroker({
    shards: { count: 1 },
    tcp: { tls: true },
    http: {},
    tls: certs.settings,
  });
  const http = `127.0.0.1:${broker.http.port}`;
  const local = commandLine(scratchDirectory(), {
    GALGO_TCP_ADDRESS: broker.address,
    GALGO_TCP_TLS: 'true',
    GALGO_TLS_CERT_FILE: certs.settings.cert_file,
    GALGO_TLS_KEY_FILE: certs.settings.key_file,
    GALGO_HTTP_ADDRESS: http,
  });
  const there = `--tcp-server-address ${other.env.GALGO_TCP_ADDRESS}`;
  await local.ok(`context create far ${there}`);
  for (const [flags, transport] of [
    ['', 'tcp'],
    [' --transport http', 'http'],
    [` --http-server-address ${http}`, 'http'],
  ]) {
    const script = `context use far\nme\ncontext use default\nme ${there}`;
    expect(await local.run(`shell -u iggy -p iggy${flags}`, script)).toMatchObject({
      stdout: expect.stringMatching(new RegExp(`^Transport +${transport}$`, 'm')),
      stderr: expect.stringContaining('No login is known'),
    });
  }
});

test('a context is not made without the address that it was given, and says what else it drops', async () => {
  const fresh = commandLine(scratchDirectory());
  for (const flag of ['--http-api-url http://127.0.0.1:1', '--websocket-server-address 127.0.0.1:1'])
    expect(await fresh.run(`context create far ${flag}`)).toMatchObject({ code: 2 });
  expect(await fresh.run('context create far --tcp-server-address 127.0.0.1:1 --tls')).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('keeps no TLS'),
  });
});
