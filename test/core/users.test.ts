import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { unzipSync } from 'fflate';
import { expect, test } from 'vitest';
import { at, outcome, ROOT, withTopic } from './harness.js';
import { everywhere, onTopic } from './permissions.js';

const ANA = { username: 'ana', password: 'año-nuevo-7' };

async function withAna(options) {
  const context = await withTopic(options);
  await context.root.createUser({ ...ANA, permissions: everywhere('readTopics') });
  return { ...context, ana: await context.broker.connect(ANA) };
}

test('users, passwords and tokens survive kill -9, and no secret is stored or logged', async () => {
  const { broker, root, ana } = await withAna({ asProcess: true, settings: { logging: { level: 'trace' } } });
  const permissions = onTopic(0, 0, 'pollMessages');
  const token = await ana.createToken('deploy');
  await ana.changePassword('ana', ANA.password, 'second-secret');
  await root.updateUser('ana', { username: 'ada' });
  await root.updatePermissions('ada', permissions);
  expect(await outcome(broker.connect({ username: 'second-secret', password: 'ada' }))).toBe(
    'invalidCredentials',
  );
  const snapshot = Object.values(unzipSync(await root.getSnapshot()));

  const again = await broker.crashAndRestart();
  expect(await again.getUsers()).toMatchObject([{ id: 0 }, { id: 1, username: 'ada', status: 'active' }]);
  expect((await again.getUser('ada')).permissions).toEqual(permissions);
  expect(await outcome(broker.connect({ ...ANA, username: 'ada' }))).toBe('invalidCredentials');
  for (const credentials of [{ username: 'ada', password: 'second-secret' }, { token }]) {
    expect((await broker.connect(credentials)).session.userId).toBe(1);
  }

  const files = readdirSync(broker.path, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => readFileSync(join(entry.parentPath, entry.name)));
  const everything = Buffer.concat([...files, ...snapshot, Buffer.from(broker.log())]);
  expect(['deploy', 'Refused a login'].filter((text) => !everything.includes(text))).toEqual([]);
  const secrets = [ANA.password, 'second-secret', token, `"password": "${ROOT.password}"`];
  expect(secrets.filter((secret) => everything.includes(secret))).toEqual([]);
});

test.each([
  ['deleting the user', ({ root }) => root.deleteUser('ana'), 'unauthenticated'],
  ['disabling the user', ({ root }) => root.updateUser('ana', { status: 'inactive' }), 'unauthenticated'],
  ['deleting its token', ({ ana }) => ana.deleteToken('deploy'), 'unauthenticated'],
  ['taking its right away', ({ root }) => root.updatePermissions('ana', undefined), 'unauthorized'],
])('%s ends the waits, memberships and access of an open connection', async (_, revoke, refusal) => {
  const context = await withAna();
  const { broker, root, ana } = context;
  const token = await ana.createToken('deploy');
  const client = await broker.connect({ token });
  await root.createGroup('s', 't', 'g');
  await client.joinGroup('s', 't', 'g');
  const held = client.poll({ ...at(0), waitMs: 600_000 });
  await client.ping();

  await revoke(context);
  await root.send(at(0), ['not for ana']);
  expect((await held).count).toBe(0);
  expect(await outcome(client.poll(at(0)))).toBe(refusal);
  expect((await root.getGroup('s', 't', 'g')).memberCount).toBe(0);
  expect(await outcome(broker.connect({ token }))).toBe(refusal === 'unauthorized' ? 'done' : 'invalidToken');
});

test('a token stops working when it expires, on open connections too', async () => {
  const { broker, root } = await withTopic({ settings: { groups: { rebalance_timeout: '100ms' } } });
  await root.createToken('endless');
  const token = await root.createToken('brief', { expiryMs: 1500 });
  const client = await broker.connect({ token });

  await expect.poll(() => outcome(client.getMe()), { timeout: 20_000 }).toBe('unauthenticated');
  expect(await outcome(broker.connect({ token }))).toBe('invalidToken');
  expect(await root.getTokens()).toMatchObject([{ name: 'endless', expiresAt: Infinity }, { name: 'brief' }]);
  expect(await root.createToken('brief')).not.toBe(token);
});

test('a wrong password, an unknown name and an inactive user get the same answer', async () => {
  const { broker, root } = await withAna();
  const refusal = (credentials) => broker.connect(credentials).catch(({ code, message }) => [code, message]);
  const wrongPassword = await refusal({ ...ANA, password: 'wrong' });
  expect(wrongPassword[0]).toBe('invalidCredentials');
  expect(await refusal({ ...ANA, username: 'nobody' })).toEqual(wrongPassword);
  await root.updateUser('ana', { status: 'inactive' });
  expect(await refusal(ANA)).toEqual(wrongPassword);
  await root.updateUser('ana', { status: 'active' });
  expect(await outcome(broker.connect(ANA))).toBe('done');
});

test("bad names, passwords and tokens are refused with Iggy's errors", async () => {
  const { root, ana } = await withAna();
  for (let count = 0; count < 100; count++) await ana.createToken(`token ${count}`);
  const calls = [
    ['userAlreadyExists', root.createUser(ANA)],
    ['userAlreadyExists', root.updateUser('ana', { username: ROOT.username })],
    ['invalidUsername', root.updateUser('ana', { username: 'é'.repeat(26) })],
    ['invalidPassword', root.createUser({ username: 'bob', password: 'ab' })],
    ['invalidPassword', root.changePassword('ana', ANA.password, 'x'.repeat(101))],
    ['resourceNotFound', root.deleteUser('bob')],
    ['resourceNotFound', root.deleteToken('token 0')],
    ['invalidTokenName', root.createToken('ab')],
    ['tokenAlreadyExists', ana.createToken('token 0')],
    ['tokensLimitReached', ana.createToken('one more')],
  ];
  expect(await Promise.all(calls.map(([, call]) => outcome(call)))).toEqual(calls.map(([code]) => code));
});

test("credentials given at a start replace root's, with a warning", async () => {
  const { broker, root } = await withTopic({ asProcess: true });
  await root.changePassword(0, ROOT.password, 'forgotten');
  expect((await broker.crashAndRestart()).session.userId).toBe(0);
  expect(broker.log()).toContain('stored credentials were replaced');
});
