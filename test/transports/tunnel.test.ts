import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { connect as connectTcp } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { codecs, connect } from '../../dist/client/index.js';
import { issue } from '../../dist/core/certs/directory.js';
import { at, outcome, ROOT } from '../core/harness.js';
import { readAll } from '../support/topic.js';
import { brokerOver, holding, inDays } from './support.js';

const HTTP = { transport: 'http', tls: false };

/** As nginx by default: whole bodies of up to 1 MiB, a new connection for each request, and no upgrades. */
async function proxyTo(port, mishap = () => undefined) {
  const server = createServer(async (incoming, outgoing) => {
    const forward = async (body) => {
      const { method, headers } = incoming;
      const path = incoming.url.replace(/^\/galgo/, '');
      const [response] = await once(
        request({ port, path, method, headers, agent: false }).end(body),
        'response',
      );
      return { response, answer: await buffer(response) };
    };
    try {
      const body = await buffer(incoming);
      if (!incoming.url.startsWith('/galgo/')) return outgoing.writeHead(404).end();
      if (body.length > 2 ** 20) return outgoing.writeHead(413).end();
      const fault = mishap(incoming.url, body);
      if (fault === 'repeat') await forward(body);
      const { response, answer } = await forward(body);
      if (fault === 'fail') return outgoing.writeHead(502).end();
      outgoing.writeHead(response.statusCode, response.headers).end(answer);
    } catch {
      outgoing.destroy();
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return `galgo+http://${ROOT.username}:${ROOT.password}@127.0.0.1:${server.address().port}`;
}

test('the whole client works through a buffering proxy, which may repeat and fail requests', async () => {
  const { broker, root } = await brokerOver(HTTP);
  const faults = new Map([
    ['second', 'repeat'],
    ['third', 'fail'],
  ]);
  const url = await proxyTo(broker.port, (_, body) => {
    const [text, fault] = [...faults].find(([text]) => body.includes(text)) ?? [];
    faults.delete(text);
    return fault;
  });
  await expect(connect(url)).rejects.toThrow('HTTP status 404 for POST /tunnel/open');
  const client = await connect(`${url}/galgo/`);
  const producer = await client.producer({ stream: 's', topic: 't' });
  for (const text of ['first', 'second', 'third']) await producer.send(text);
  expect([faults.size, await readAll(root)]).toEqual([0, ['first', 'second', 'third']]);

  const large = randomBytes(2_500_000);
  await producer.send(large);
  const consumer = await client.consumer({ stream: 's', topic: 't', group: 'g', from: { offset: 3 } });
  for await (const { value } of consumer) {
    expect(large.equals(value)).toBe(true);
    break;
  }
  await client.replier('/s/echo', (bytes) => bytes);
  const requestor = await client.requestor('/s/echo', { replyCodec: codecs.string });
  expect(await requestor.request('hello')).toBe('hello');
  await client.close();
  await expect.poll(async () => (await root.getClients()).length).toBe(1);
});

test('a tunnel refuses pages, wrong keys and wrong positions, and ends when nobody reads it', async () => {
  const { broker, root } = await brokerOver(HTTP, { limits: { frame_timeout: '2 s' } });
  const post = (verb, headers) =>
    fetch(`http://127.0.0.1:${broker.port}/tunnel/${verb}`, { method: 'POST', headers });
  const open = async () => (await post('open')).headers.get('galgo-tunnel');
  const send = async (key, position) =>
    (await post('send', { 'galgo-tunnel': key, 'galgo-position': position })).status;
  expect((await post('open', { origin: 'https://example.org' })).status).toBe(403);
  const key = await open();
  expect([await send(`${key}A`, 0), await send(key, 0), await send(key, 1), await send(key, 0)]).toEqual([
    410, 204, 410, 410,
  ]);
  const unread = await open();
  await expect.poll(() => send(unread, 0), { timeout: 20_000, interval: 250 }).toBe(410);
  expect(await outcome(root.send(at(0), ['a']))).toBe('done');
});

test('one request may come before the last response has let go of its socket, and no more', async () => {
  const { broker } = await brokerOver(HTTP);
  const open = (connection) => `POST /tunnel/open HTTP/1.1\r\nhost: a\r\nconnection: ${connection}\r\n\r\n`;
  const answersTo = async (count) => {
    const socket = connectTcp(broker.port, '127.0.0.1');
    socket.write(open('keep-alive').repeat(count - 1) + open('close'));
    return String(await buffer(socket)).split('HTTP/1.1 204').length - 1;
  };
  expect(await answersTo(2)).toBe(2);
  expect(await answersTo(100)).toBeLessThan(2);
});

test('a tunnel opened with a certificate needs that certificate', async () => {
  const { broker, certs } = await brokerOver({ ...HTTP, tls: true });
  const https = await import('node:https');
  const post = async (verb, identity, key = '') => {
    const headers = { 'galgo-tunnel': key, 'galgo-position': 0 };
    const url = `https://127.0.0.1:${broker.port}/tunnel/${verb}`;
    const options = { method: 'POST', ca: certs.ca, ...identity, headers, agent: false };
    return (await once(https.request(url, options).end(), 'response'))[0].resume();
  };
  const own = await holding(certs.client);
  const narrower = await holding(await issue(certs.directory, { ...ROOT, namespace: 's' }, inDays(1)));
  const key = (await post('open', own)).headers['galgo-tunnel'];
  const statuses = [];
  for (const identity of [{}, narrower, own]) statuses.push((await post('send', identity, key)).statusCode);
  expect(statuses).toEqual([410, 410, 204]);
});
