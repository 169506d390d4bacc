import { expect, test, vi } from 'vitest';
import { routes } from '../../dist/http/routes/table.js';
import { Sessions } from '../../dist/http/sessions.js';
import { everywhere, FLAGS } from '../core/permissions.js';
import { httpBroker, TOPIC, withHttpTopic } from './support.js';

const NOBODY = { username: 'nobody', password: 'secret' };
const GROUPS = `${TOPIC}/consumer-groups`;

/** The least permission that allows a request, in an order in which each succeeds. */
const REQUESTS = [
  ['readServers', 'GET /stats'],
  ['readServers', 'GET /metrics'],
  ['readServers', 'GET /clients'],
  ['readServers', 'GET /clients/{client}'],
  ['manageServers', 'POST /snapshot', {}],
  ['readServers', 'POST /inspect/system.operations', {}],
  ['manageServers', 'POST /manage/system.reloadCertificates', {}],
  ['readUsers', 'GET /users'],
  ['readUsers', 'GET /users/iggy'],
  ['manageUsers', 'POST /users', { username: 'other', password: 'secret' }],
  ['manageUsers', 'PUT /users/other', { status: 'inactive' }],
  ['manageUsers', 'PUT /users/other/permissions', { permissions: null }],
  ['manageUsers', 'PUT /users/other/password', { current_password: 'secret', new_password: 'changed' }],
  ['manageUsers', 'POST /users/other/password/reset', { new_password: 'reset' }],
  ['manageUsers', 'DELETE /users/other'],
  ['readStreams', 'GET /streams'],
  ['readStreams', 'GET /streams/s'],
  ['manageStreams', 'POST /streams', { name: 'new' }],
  ['manageStreams', 'PUT /streams/s', { name: 's' }],
  ['manageStreams', 'DELETE /streams/s/purge'],
  ['readTopics', 'GET /streams/s/topics'],
  ['readTopics', `GET ${TOPIC}`],
  ['manageTopics', 'POST /streams/s/topics', { name: 'new' }],
  ['manageTopics', `PUT ${TOPIC}`, { name: 't' }],
  ['manageTopics', `DELETE ${TOPIC}/purge`],
  ['manageTopics', `POST ${TOPIC}/partitions`, { partitions_count: 1 }],
  ['manageTopics', `DELETE ${TOPIC}/partitions?partitions_count=1`],
  ['manageTopics', `DELETE ${TOPIC}/partitions/0?segments_count=1`],
  ['sendMessages', `POST ${TOPIC}/messages`, { messages: [{ payload: 'YQ==' }] }],
  ['sendMessages', `POST ${TOPIC}/publish`, 'b'],
  ['sendMessages', `GET ${TOPIC}/messages/flush/0/fsync=true`],
  ['pollMessages', `GET ${TOPIC}/messages`],
  ['pollMessages', `GET ${TOPIC}/messages/deferred`],
  ['pollMessages', `POST ${TOPIC}/messages/deferred`],
  // Past the end, so that it is allowed and yet opens no stream.
  ['pollMessages', `GET ${TOPIC}/events?last_event_id=0:99`, undefined, 'invalid_offset'],
  ['pollMessages', `PUT ${TOPIC}/consumer-offsets`, { offset: 0 }],
  ['pollMessages', `GET ${TOPIC}/consumer-offsets`],
  ['pollMessages', `DELETE ${TOPIC}/consumer-offsets/0`],
  ['readTopics', `POST ${GROUPS}`, { name: 'g' }],
  ['readTopics', `GET ${GROUPS}`],
  ['readTopics', `GET ${GROUPS}/g`],
  ['readTopics', `DELETE ${GROUPS}/g`],
  ['manageTopics', `DELETE ${TOPIC}`],
  ['manageStreams', 'DELETE /streams/s'],
  [undefined, 'GET /cluster/metadata'],
  [undefined, 'GET /options/topic'],
  [undefined, 'POST /personal-access-tokens', { name: 'mine' }],
  [undefined, 'GET /personal-access-tokens'],
  [undefined, 'DELETE /personal-access-tokens/mine'],
  [undefined, 'DELETE /users/logout'],
];

const includers = (flag) =>
  ({
    readServers: ['manageServers'],
    readUsers: ['manageUsers'],
    readStreams: ['manageStreams'],
    manageTopics: ['manageStreams'],
    readTopics: ['manageTopics', 'readStreams'],
    pollMessages: ['readTopics'],
    sendMessages: ['manageTopics'],
  })[flag]?.flatMap((wider) => [wider, ...includers(wider)]) ?? [];

test('every route but the public ones needs a login and its own permission', async () => {
  const { openApi, stranger, logIn, tcp } = await withHttpTopic();
  const operations = Object.entries(openApi.paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, { security }]) => ({
      endpoint: `${method.toUpperCase()} ${path}`,
      security,
    })),
  );
  const open = operations.filter(({ security }) => security).map(({ endpoint }) => endpoint.split(' ')[1]);
  expect(open.join(' ')).toBe(
    '/ping /health/live /health/ready /users/login /personal-access-tokens/login /users/refresh-token /openapi.json',
  );
  const unlisted = routes.filter(({ isUnlisted }) => isUnlisted);
  expect(unlisted.map(({ method, path, isPublic }) => `${method} ${path} ${isPublic}`)).toEqual([
    'GET / true',
    'GET /ui true',
    'GET /ui/* true',
  ]);
  for (const { endpoint } of operations.filter(({ security }) => !security)) {
    const pattern = new RegExp(`^${endpoint.replace(/\{\w+\}/g, '[^/]+')}(\\?|$)`);
    expect(
      REQUESTS.some(([, request]) => pattern.test(request)),
      endpoint,
    ).toBe(true);
  }

  await tcp.createUser(NOBODY);
  const user = await logIn(NOBODY);
  const { id } = await tcp.getMe();
  for (const [needs, template, body, expected] of REQUESTS) {
    const endpoint = template.replace('{client}', id);
    expect([endpoint, (await stranger(endpoint, body)).status]).toEqual([endpoint, 401]);
    const enough = needs ? [needs, ...includers(needs)] : FLAGS.global;
    await tcp.updatePermissions(
      'nobody',
      everywhere(...FLAGS.global.filter((flag) => !enough.includes(flag))),
    );
    if (needs) {
      expect([endpoint, (await user(endpoint, body)).status]).toEqual([endpoint, 403]);
      await tcp.updatePermissions('nobody', everywhere(needs));
    }
    const { status, json } = await user(endpoint, body);
    expect([endpoint, status < 300 ? undefined : json.code]).toEqual([endpoint, expected]);
  }
});

test('a JWT ends with a logout, a refresh, its user, its access token or a restart', async () => {
  const { broker, root, stranger, as, logIn, tcp } = await httpBroker();
  const status = async (user) => (await user('GET /cluster/metadata')).status;
  const logInBy = async (path, token) =>
    as((await stranger(`POST ${path}`, { token })).json.access_token.token);

  const renewed = await logInBy('/users/refresh-token', root.token);
  expect([await status(root), await status(renewed)]).toEqual([401, 200]);
  await renewed('DELETE /users/logout');
  expect(await status(renewed)).toBe(401);
  expect((await stranger('POST /users/refresh-token', { token: renewed.token })).status).toBe(401);

  const byToken = await logInBy('/personal-access-tokens/login', await tcp.createToken('mine'));
  expect(await status(byToken)).toBe(200);
  await tcp.deleteToken('mine');
  expect(await status(byToken)).toBe(401);

  await tcp.createUser(NOBODY);
  const user = await logIn(NOBODY);
  await tcp.updateUser('nobody', { status: 'inactive' });
  expect(await status(user)).toBe(401);
  await tcp.deleteUser('nobody');
  await tcp.createUser(NOBODY);
  expect(await status(user)).toBe(401);
  expect((await stranger('POST /users/login', { ...NOBODY, password: 'wrong' })).json).toMatchObject({
    id: 42,
    code: 'invalid_credentials',
  });

  const last = await logIn();
  expect(await status(as(`${last.token}A`))).toBe(401);
  await broker.close();
  const again = await httpBroker({ system: { path: broker.path } });
  expect([await status(again.as(last.token)), await status(again.root)]).toEqual([401, 200]);
});

test('a personal access token is a bearer for /metrics alone, until it is deleted', async () => {
  const { as, tcp } = await httpBroker();
  const scraper = as(await tcp.createToken('scraper'));
  expect([(await scraper('GET /metrics')).status, (await scraper('GET /stats')).status]).toEqual([200, 401]);
  await tcp.deleteToken('scraper');
  expect((await scraper('GET /metrics')).status).toBe(401);
});

test('sessions expire, and a full table drops those of the user with the most', async () => {
  const sessions = new Sessions(60_000, 3);
  const tokens = [];
  for (const userId of [1, 2, 2, 2, 2]) tokens.push((await sessions.open({ userId })).token);
  expect(tokens.map((token) => sessions.find(token)?.userId)).toEqual([1, undefined, undefined, 2, 2]);
  const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() + 61_000);
  const found = sessions.find(tokens[4]);
  clock.mockRestore();
  expect(found).toBeUndefined();
});

test('only listed origins get CORS headers', async () => {
  const allowed = async ({ url }, origin) => {
    const headers = { origin, 'access-control-request-method': 'DELETE' };
    return (await fetch(`${url}/streams/s`, { method: 'OPTIONS', headers })).headers.get(
      'access-control-allow-origin',
    );
  };
  const origin = 'https://app.example.com';
  expect(await allowed(await httpBroker(), origin)).toBeNull();
  const listed = await httpBroker({ http: { cors_origins: [origin] } });
  expect([await allowed(listed, origin), await allowed(listed, 'https://example.org')]).toEqual([
    origin,
    null,
  ]);
});
