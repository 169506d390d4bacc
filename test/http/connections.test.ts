import { once } from 'node:events';
import { request } from 'node:https';
import { connect } from 'node:net';
import { json, text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { issue } from '../../dist/core/certs/directory.js';
import { at } from '../core/harness.js';
import { ROOT, startTestBroker } from '../support/broker.js';
import { holding, inDays, makeCertificates } from '../transports/support.js';
import { TOPIC, withHttpTopic } from './support.js';

test('over HTTPS a certificate logs in, and a JWT does not lead out of its namespace', async () => {
  const certs = await makeCertificates();
  const { http } = await startTestBroker({ shards: { count: 1 }, http: { tls: true }, tls: certs.settings });
  const call = async (options, path, body?) => {
    const sent = request({
      ...http,
      ca: certs.ca,
      agent: false,
      method: body ? 'POST' : 'GET',
      path,
      ...options,
    });
    const [response] = await once(sent.end(JSON.stringify(body)), 'response');
    return json(response);
  };
  const names = async (options) => (await call(options, '/streams')).map(({ name }) => name);
  const bearer = async (options) => ({
    headers: { authorization: `Bearer ${(await call(options, '/users/login', ROOT)).access_token.token}` },
  });

  const root = await holding(certs.client);
  for (const name of ['s', 'other']) await call(root, '/streams', { name });
  expect((await call({}, '/streams')).code).toBe('unauthenticated');
  expect(await names(await bearer({}))).toEqual(['s', 'other']);

  const confined = await holding(await issue(certs.directory, { ...ROOT, namespace: 's' }, inDays(1)));
  const token = await bearer(confined);
  expect([await names(confined), await names({ ...confined, ...token })]).toEqual([['s'], ['s']]);
  expect((await call(token, '/streams')).code).toBe('unauthenticated');
  await expect(names(await holding((await makeCertificates()).client))).rejects.toThrow(
    /hang up|ECONNRESET|EPIPE/,
  );
});

test("a browser's certificate does not log in the requests of a foreign page", async () => {
  const certs = await makeCertificates();
  const listed = 'https://app.example';
  const { http } = await startTestBroker({
    shards: { count: 1 },
    http: { tls: true, cors_origins: [listed] },
    tls: certs.settings,
  });
  const options = { ...http, ...(await holding(certs.client)), ca: certs.ca, agent: false };
  const pages = [
    [403, { origin: 'https://foreign.example' }],
    [403, { origin: 'null' }],
    [403, { 'sec-fetch-site': 'cross-site' }],
    [403, { 'sec-fetch-site': 'same-site' }],
    [200, { origin: listed, 'sec-fetch-site': 'cross-site' }],
    [200, { origin: `https://127.0.0.1:${http.port}` }],
    [200, { 'sec-fetch-site': 'same-origin' }],
    [200, { 'sec-fetch-site': 'none' }],
  ];
  for (const [index, [status, headers]] of pages.entries()) {
    const sent = request({ ...options, method: 'POST', path: '/streams', headers });
    const [response] = await once(sent.end(JSON.stringify({ name: `s${index}` })), 'response');
    expect([response.resume().statusCode, headers]).toEqual([status, headers]);
  }
});

test('clients that stall while sending or reading are dropped, and others go on', async () => {
  const { broker, root, tcp } = await withHttpTopic({ limits: { frame_timeout: '2s' } });
  await tcp.send(at(0), [Buffer.alloc(12_000_000, 'a')]);
  const stall = (endpoint, rest) => {
    const socket = connect(broker.http).on('error', () => {});
    onTestFinished(() => void socket.destroy());
    socket.write(`${endpoint} HTTP/1.1\r\nhost: galgo\r\nauthorization: Bearer ${root.token}\r\n${rest}`);
  };
  const httpClients = async () =>
    (await tcp.getClients()).filter(({ transport }) => transport === 'http').length;

  stall(`GET ${TOPIC}/messages`, '\r\n');
  stall(`GET ${TOPIC}/events?from=start`, '\r\n');
  // Together they ask for more than the budget.
  for (let count = 0; count < 20; count++)
    stall(`POST ${TOPIC}/publish`, 'content-length: 4000000\r\n\r\nhalf\n');
  await expect.poll(httpClients, { timeout: 30_000 }).toBe(22);
  await expect.poll(httpClients, { timeout: 30_000 }).toBe(0);

  expect((await root(`POST ${TOPIC}/publish`, 'a'.repeat(4_000_000))).json.confirmations[0].base_offset).toBe(
    1,
  );
  expect((await root('GET /health/ready')).text).toBe('ready');
  expect((await root('GET /health/live')).text).toBe('live');
  expect(broker.logs.filter(({ err }) => err)).toEqual([]);
});

/** Writes the requests at once, and resolves to the status of each reply. */
async function pipelined({ broker, root }, requests) {
  const socket = connect(broker.http);
  onTestFinished(() => void socket.destroy());
  const written = requests.map(([endpoint, body = ''], index) => {
    const connection = index === requests.length - 1 ? 'close' : 'keep-alive';
    const headers = `authorization: Bearer ${root.token}\r\nconnection: ${connection}\r\ncontent-length: ${body.length}`;
    return `${endpoint} HTTP/1.1\r\nhost: galgo\r\n${headers}\r\n\r\n${body}`;
  });
  socket.write(written.join(''));
  return Array.from((await text(socket)).matchAll(/HTTP\/1\.1 (\d+)/g), ([, status]) => Number(status));
}

test('pipelined sends are stored in the order of their requests', async () => {
  const context = await withHttpTopic();
  const sizes = [20_000, 1, 30_000, 2];
  await pipelined(
    context,
    sizes.map((size) => [`POST ${TOPIC}/publish`, 'a'.repeat(size)]),
  );
  const { messages } = (await context.root(`GET ${TOPIC}/messages`)).json;
  expect(messages.map(({ header }) => header.payload_length)).toEqual(sizes);
});

test('replies that are pipelined behind a waiting poll leave it room for its own', async () => {
  const context = await withHttpTopic();
  await context.tcp.send(at(0), [Buffer.alloc(4_000_000, 'a')]);
  const waiting = [`GET ${TOPIC}/messages/deferred?value=1`];
  const large = Array(12).fill([`GET ${TOPIC}/messages`]);
  expect(await pipelined(context, [waiting, ...large])).toEqual(Array(13).fill(200));
});

test('a probe may ask with HEAD, and a poll may not', async () => {
  const { url, root } = await withHttpTopic();
  const head = async (path) =>
    (await fetch(url + path, { method: 'HEAD', headers: { authorization: `Bearer ${root.token}` } })).status;
  const paths = ['/health/live', '/health/ready', '/ping', '/ui/', `${TOPIC}/messages?auto_commit=true`];
  expect(await Promise.all(paths.map(head))).toEqual([200, 200, 200, 200, 404]);
});
