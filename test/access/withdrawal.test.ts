import { request } from 'node:https';
import { json } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { Connection } from '../../dist/client/index.js';
import { CatalogState } from '../../dist/core/catalog/state.js';
import { VacatedNames } from '../../dist/core/catalog/vacated-names.js';
import { issue, revoke } from '../../dist/core/certs/directory.js';
import { issuedAt, issueTimeUri } from '../../dist/core/certs/issue-time.js';
import { newLoginTokenName } from '../../dist/core/users/login-tokens.js';
import { Sessions } from '../../dist/http/sessions.js';
import { outcome } from '../core/harness.js';
import { httpBroker } from '../http/support.js';
import { ROOT, startTestBroker } from '../support/broker.js';
import { brokerOver, holding, inDays } from '../transports/support.js';

const ANA = { username: 'ana', password: 'secret' };
const status = async (caller) => (await caller('GET /cluster/metadata')).status;

async function open({ port }, login) {
  const connection = await Connection.open({ port, ...login });
  onTestFinished(() => connection.close());
  return connection;
}

/** Ana, logged in by every means. */
async function withAna() {
  const context = await httpBroker();
  await context.tcp.createUser(ANA);
  const ana = await open(context.broker, ANA);
  const cliLogin = { token: await ana.createToken(newLoginTokenName()) };
  const service = { token: await ana.createToken('service') };
  return { ...context, ana, cliLogin, service, jwt: await context.logIn(ANA) };
}

test('logins that ended with a user stay ended when it is active again, and after a restart', async () => {
  const { broker, tcp, stranger, logIn, cliLogin, service, jwt } = await withAna();
  await tcp.updateUser('ana', { status: 'active' });
  expect(await status(jwt)).toBe(200);
  await tcp.updateUser('ana', { status: 'inactive' });
  await tcp.updateUser('ana', { status: 'active' });
  expect([await status(jwt), await status(await logIn(ANA))]).toEqual([401, 200]);
  expect((await stranger('POST /users/refresh-token', { token: jwt.token })).status).toBe(401);
  expect(await outcome(open(broker, cliLogin))).toBe('invalidToken');

  await broker.close();
  const again = await httpBroker({ system: { path: broker.path } });
  expect(await status(again.as(jwt.token))).toBe(401);
  expect(await outcome(open(again.broker, cliLogin))).toBe('invalidToken');
  expect(await outcome(open(again.broker, service))).toBe('done');
});

test("a reset needs no old password, and ends that user's logins and nobody else's", async () => {
  const { broker, tcp, root, logIn, ana, cliLogin, service, jwt } = await withAna();
  const reset = (caller, user) => caller(`POST /users/${user}/password/reset`, { new_password: 'fresh' });
  expect((await reset(jwt, 'ana')).status).toBe(403);
  expect(await outcome(tcp.changePassword('ana', '', 'fresh'))).toBe('invalidCredentials');
  expect(await outcome(tcp.resetPassword('ana', 'x'))).toBe('invalidPassword');
  await tcp.updatePermissions('ana', { global: { manageUsers: true } });
  expect((await reset(jwt, 'iggy')).json.code).toBe('cannot_modify_root_user');

  expect((await reset(root, 'ana')).status).toBe(204);
  expect([await status(jwt), await status(root)]).toEqual([401, 200]);
  const attempts = [ana.getMe(), tcp.getMe(), ...[ANA, cliLogin, service].map((each) => open(broker, each))];
  expect(await Promise.all(attempts.map(outcome))).toEqual([
    'unauthenticated',
    'done',
    'invalidCredentials',
    'invalidToken',
    'done',
  ]);
  expect(await status(await logIn({ ...ANA, password: 'fresh' }))).toBe(200);
});

test("a command line's login ends with the token that it was made with, and other tokens do not", async () => {
  const { broker, ana } = await withAna();
  const byToken = await open(broker, { token: await ana.createToken('brief', { expiryMs: 3_600_000 }) });
  const name = newLoginTokenName();
  const [login, other] = [await byToken.createToken(name), await byToken.createToken('other')];
  const expiries = Object.fromEntries((await ana.getTokens()).map((each) => [each.name, each.expiresAt]));
  expect(expiries[name]).toBe(expiries.brief);
  const loggedIn = await open(broker, { token: login });
  await ana.deleteToken('brief');
  const attempts = [loggedIn.getMe(), open(broker, { token: login }), open(broker, { token: other })];
  expect(await Promise.all(attempts.map(outcome))).toEqual(['unauthenticated', 'invalidToken', 'done']);
});

test('the log says who gave access, and who took it away', async () => {
  const { broker, tcp } = await httpBroker();
  await tcp.createUser(ANA);
  await tcp.updatePermissions('ana', { global: { manageUsers: true } });
  await (await open(broker, ANA)).updateUser('ana', { status: 'inactive' });
  await tcp.deleteUser('ana');
  expect(broker.logs.filter(({ username }) => username === 'ana')).toMatchObject([
    { msg: 'Created a user', by: 'iggy' },
    { msg: "Set a user's permissions", by: 'iggy' },
    { msg: 'Updated a user', status: 'inactive', by: 'ana' },
    { msg: 'Deleted a user', by: 'iggy' },
  ]);
});

test('two tabs can renew one JWT, and a logout ends both but no other login', async () => {
  const { root, stranger, as, logIn } = await httpBroker();
  const renew = async () =>
    as(
      (await stranger('POST /users/refresh-token', { token: root.token, keep_old: true })).json.access_token
        .token,
    );
  const callers = [root, await renew(), await renew(), await logIn()];
  expect(await Promise.all(callers.map(status))).toEqual([200, 200, 200, 200]);
  await callers[1]('DELETE /users/logout');
  expect(await Promise.all(callers.map(status))).toEqual([401, 401, 401, 200]);
});

test('a renewal that is under way does not outlast the logout', async () => {
  const sessions = new Sessions(60_000);
  const { session } = await sessions.open({ userId: 1, grant: {} });
  const renewing = sessions.open(session);
  sessions.endLogin(session);
  expect(sessions.find((await renewing).token)).toBeUndefined();
});

test("one admin's save does not undo another's", async () => {
  const { root, tcp } = await httpBroker();
  await tcp.createUser(ANA);
  await tcp.createStream('s');
  await tcp.createTopic('s', 't');
  await tcp.updateUser('ana', { status: 'inactive' });
  await tcp.updateTopic('s', 't', { name: 'renamed' });
  await root('PUT /users/1', { username: 'anna' });
  await root('PUT /streams/0/topics/0', { message_expiry: 5_000_000 });
  expect((await root('GET /users/1')).json).toMatchObject({ username: 'anna', status: 'inactive' });
  expect((await root('GET /streams/0/topics/0')).json).toMatchObject({
    name: 'renamed',
    message_expiry: 5_000_000,
  });

  const save = (global, expected_permissions) =>
    root('PUT /users/1/permissions', {
      permissions: { global, streams: { 0: { send_messages: true } } },
      expected_permissions,
    });
  const read = async () => (await root('GET /users/1')).json.permissions;
  expect((await save({ read_users: true }, null)).status).toBe(204);
  const loaded = await read();
  expect((await save({}, loaded)).status).toBe(204);
  for (const stale of [loaded, null]) {
    expect(await save({ read_users: true }, stale)).toMatchObject({
      status: 409,
      json: { code: 'edit_conflict' },
    });
  }
  expect((await read()).global.read_users).toBe(false);
  expect((await save({ read_users: true }, undefined)).status).toBe(204);
});

test("a certificate from before a deletion or a rename does not log in the name's next holder", async () => {
  const { broker, root, certs } = await brokerOver({ transport: 'tcp', tls: true });
  const issued = async () => ({ tls: await holding(await issue(certs.directory, ANA, inDays(1))) });
  const old = await issued();
  await root.createUser(ANA);
  await root.updateUser('ana', { username: 'away' });
  await root.updateUser('away', { username: 'ana' });
  expect(await outcome(broker.connect(old))).toBe('done');

  await root.deleteUser('ana');
  const fresh = await issued();
  await root.createUser(ANA);
  await expect(broker.connect(old)).rejects.toThrow(/"ana" .* an earlier user of that name/);
  expect(await outcome(broker.connect(fresh))).toBe('done');
  await root.updateUser('ana', { username: 'away' });
  await broker.close();

  const again = await startTestBroker({
    system: { path: broker.path },
    tcp: { tls: true },
    tls: certs.settings,
  });
  const connect = ({ tls, ...login }) => open(again, { ...login, tls: { ca: certs.ca, ...tls } });
  await (await connect(ROOT)).createUser(ANA);
  const attempts = [old, fresh, await issued()].map((each) => outcome(connect(each)));
  expect(await Promise.all(attempts)).toEqual(['invalidCredentials', 'invalidCredentials', 'done']);
});

test('a certificate cannot claim to be issued long after its validity began', () => {
  const validFrom = 'Jan 31 00:00:00 2026 GMT';
  const startMs = Date.parse(validFrom);
  const stating = (ms) => issuedAt({ validFrom, subjectAltName: `URI:${issueTimeUri(ms)}` }) / 1000;
  expect(stating(startMs + 86_400_500)).toBe(startMs + 86_400_500);
  expect(stating(startMs + 2 * 86_400_000)).toBe(startMs);
});

test('a snapshot keeps when names were given up, and a forgotten name errs towards refusal', () => {
  const create = (state, id) =>
    state.apply({ type: 'createUser', user: { id, name: 'ana', status: 'active' } });
  const first = new CatalogState();
  create(first, 1);
  first.apply({ type: 'deleteUser', userId: 1, at: 50 });
  const second = new CatalogState(first.snapshot());
  create(second, 2);
  expect(new CatalogState(second.snapshot()).users.get('ana').certifiedFrom).toBe(50);

  const names = new VacatedNames(undefined, 2);
  for (const id of [1, 2, 3]) names.vacate({ id, name: `user${id}` }, id * 10);
  expect(names.snapshot().entries).toHaveLength(2);
  expect(['user1', 'user3'].map((name) => names.claim(name, 9))).toEqual([10, 30]);
});

test('a JWT that a certificate obtained ends when the certificate is revoked', async () => {
  const { broker, certs } = await brokerOver({ transport: 'http', tls: true });
  const ask = (path, options, body?) =>
    new Promise((resolve, reject) => {
      const target = { host: '127.0.0.1', port: broker.port, path, ca: certs.ca, agent: false };
      request({ ...target, ...options }, (response) => resolve(json(response)))
        .on('error', reject)
        .end(body);
    });
  const issued = await issue(certs.directory, ROOT, inDays(1));
  const login = { method: 'POST', ...(await holding(issued)) };
  const { access_token } = await ask('/personal-access-tokens/login', login, '{"token":"certificate"}');
  const use = () => ask('/streams', { headers: { authorization: `Bearer ${access_token.token}` } });
  expect(await use()).toMatchObject([{ name: 's' }]);
  await revoke(certs.directory, issued.certFile);
  await broker.reloadCertificates();
  expect(await use()).toMatchObject({ code: 'unauthenticated' });
});
