import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { codecs, connect } from '../../dist/client/index.js';
import { ROOT, startTestBroker } from '../support/broker.js';
import { launchChromium, skipChromium } from '../support/chromium.js';

/** A page with the bundle as `window.galgo`, under the strictest policy that the client allows. */
async function servePage() {
  const files = {
    '/': ['text/html', '<script type="module" src="/main.js"></script>'],
    '/main.js': ['text/javascript', "import * as galgo from './galgo.js'; window.galgo = galgo;"],
    '/galgo.js': ['text/javascript', readFileSync(new URL('../../dist/browser/galgo.js', import.meta.url))],
  };
  const policy = "default-src 'none'; script-src 'self' 'wasm-unsafe-eval'; connect-src ws://127.0.0.1:*";
  const server = createServer(({ url }, response) => {
    const [type, body] = files[url] ?? ['text/plain', ''];
    response.writeHead(200, { 'content-type': type, 'content-security-policy': policy }).end(body);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return server.address().port;
}

test.skipIf(skipChromium)('the client runs in Chromium, from a listed origin only', async () => {
  const pagePort = await servePage();
  const broker = await startTestBroker({
    shards: { count: 1 },
    websocket: { allowed_origins: [`http://127.0.0.1:${pagePort}`] },
  });
  const url = `galgo://${ROOT.username}:${ROOT.password}@127.0.0.1:${broker.websocket.port}`;
  const node = await connect({ port: broker.port, ...ROOT });
  onTestFinished(() => node.close());
  const browser = await launchChromium();
  onTestFinished(() => browser.close());
  const page = await browser.newPage();
  const pageErrors = [];
  page.on('pageerror', (error) => pageErrors.push(error));
  await page.goto(`http://127.0.0.1:${pagePort}/`);

  const polled = await page.evaluate(async (url) => {
    window.client = await galgo.connect({ url, heartbeatMs: 20 });
    await client.createStream('s');
    await client.createTopic('s', 'plain');
    const target = { stream: 's', topic: 'plain', partitionId: 0 };
    const large = new Uint8Array(3_000_000).map((_, index) => index % 251);
    await client.send(target, [{ payload: 'größe 🐕', headers: { n: 7n, from: 'page' } }, large]);
    const [first, second] = await client.poll({ ...target, from: { offset: 0 }, count: 2 });
    const isWhole =
      second.payload.length === large.length && second.payload.every((byte, at) => byte === large[at]);
    return [String(first.payload), first.headers, isWhole, (await client.getMe()).transport];
  }, url);
  expect(polled).toEqual(['größe 🐕', { n: 7n, from: 'page' }, true, 'websocket']);

  const rows = await page.evaluate(async () => {
    const table = await client.table({
      stream: 's',
      topic: 'table',
      create: true,
      codec: galgo.codecs.json(),
    });
    const keys = ['größe', 'gone', Uint8Array.of(0xff), Uint8Array.of(0xfe)];
    await Promise.all(keys.map((key, n) => table.set(key, n, { headers: { baggage: 'b'.repeat(300) } })));
    await table.delete('gone');
    await table.close();
    return [...table].map(([key, n]) => [typeof key === 'string' ? key : [...key], n]);
  });
  expect(rows).toEqual([
    ['größe', 0],
    [[0xff], 2],
    [[0xfe], 3],
  ]);

  // Each side must read what the other has packed, compressed and encrypted.
  const wrapping = { compression: 'gzip', encryptionKey: randomBytes(32).toString('base64') };
  const orders = Array.from({ length: 50 }, (_, id) => ({ id, note: 'ü'.repeat(id * 10) }));
  const publisher = await node.publisher('/s/in', { ...wrapping, codec: codecs.msgpack() });
  await Promise.all(orders.map((order) => publisher.send(order)));
  await page.evaluate(
    async ([wrapping, count]) => {
      const options = { ...wrapping, codec: galgo.codecs.msgpack() };
      const forward = await client.publisher('/s/out', options);
      const consumer = await client.consumer({
        ...options,
        stream: 's',
        topic: 'in',
        group: 'g',
        from: 'first',
      });
      for await (const { value } of consumer) {
        await forward.send(value);
        if (value.id === count - 1) consumer.stop();
      }
      await consumer.close();
    },
    [wrapping, orders.length],
  );
  const forwarded = [];
  for await (const { value } of await node.subscriber('/s/out', {
    ...wrapping,
    codec: codecs.msgpack(),
    from: 'first',
  })) {
    if (forwarded.push(value) === orders.length) break;
  }
  expect(forwarded).toEqual(orders);
  expect((await node.getOffset({ stream: 's', topic: 'in', group: 'g', partitionId: 0 })).storedOffset).toBe(
    49,
  );

  await node.replier('/s/upper', (bytes) => String(bytes).toUpperCase());
  await page.evaluate(async () => {
    const upper = await client.requestor('/s/upper');
    await client.replier('/s/shout', async (bytes) => `${await upper.request(bytes)}!`);
  });
  expect(String(await (await node.requestor('/s/shout')).request('hello'))).toBe('HELLO!');

  const refusals = await page.evaluate(
    async ([url, { encryptionKey }]) => {
      const firstValue = async (options) => {
        for await (const { value } of await client.subscriber('/s/in', { ...options, from: 'last' }))
          return value;
      };
      const attempts = [
        galgo.connect({ url, password: 'wrong' }),
        galgo.connect({ url, transport: 'tcp' }),
        client.publisher('/s/out', { compression: 'brotli' }),
        firstValue({ encryptionKey: new Uint8Array(32) }),
        firstValue({ encryptionKey, maxExpandedBytes: 100 }),
      ];
      const outcomes = await Promise.allSettled(attempts);
      await client.close();
      return outcomes.map(({ reason }) => reason?.code);
    },
    [url, wrapping],
  );
  expect(refusals.join(' ')).toBe(
    'invalidCredentials invalidArgument invalidArgument undecodableMessage undecodableMessage',
  );

  await page.goto(`http://localhost:${pagePort}/`);
  expect(
    await page.evaluate(
      (url) =>
        galgo.connect(url).then(
          () => 'connected',
          (error) => error.message,
        ),
      url,
    ),
  ).toContain(`allowed_origins does not list http://localhost:${pagePort}`);
  expect(pageErrors).toEqual([]);
});
