import { EventEmitter, once } from 'node:events';
import { get } from 'node:http';
import { createConnection, createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { openQuicEndpoint } from '../../dist/base/quic-addon.js';
import { at, ROOT } from '../core/harness.js';
import { startTestBroker } from '../support/broker.js';
import { loginFrame, name, requestFrame } from '../support/frames.js';
import { brokerOver, skipQuic } from './support.js';

const shards = { count: 1 };

function openWebSocket({ websocket }, options = {}) {
  const webSocket = new WebSocket(`ws://127.0.0.1:${websocket.port}/`, options).on('error', () => {});
  onTestFinished(() => webSocket.terminate());
  return once(webSocket, 'open').then(() => webSocket);
}

test('a WebSocket refuses foreign origins, text, and a large message before login', async () => {
  const broker = await startTestBroker({ shards, websocket: { allowed_origins: ['https://app.example'] } });
  for (const origin of ['https://app.example.net', 'http://app.example', 'null']) {
    await expect(openWebSocket(broker, { origin })).rejects.toThrow('403');
  }
  const listed = await openWebSocket(broker, { origin: 'https://app.example' });
  listed.send('text');
  expect((await once(listed, 'close'))[0]).toBe(1003);

  const stranger = await openWebSocket(broker);
  stranger.send(requestFrame('0.8', { code: 201 }, [Buffer.alloc(1_000_000)]), { fin: false });
  await new Promise((resolve) => stranger.on('close', resolve));
  expect(JSON.stringify(broker.logs)).toContain('Before login, a frame may have');
});

test('a WebSocket answers pings and a close, and refuses what is no handshake', async () => {
  const broker = await startTestBroker({ shards, websocket: {} });
  const webSocket = await openWebSocket(broker);
  webSocket.ping('there?');
  expect(String((await once(webSocket, 'pong'))[0])).toBe('there?');
  webSocket.close();
  expect((await once(webSocket, 'close'))[0]).toBe(1000);

  const headers = { connection: 'upgrade', upgrade: 'websocket', 'sec-websocket-version': 13 };
  const [response] = await once(get({ host: '127.0.0.1', port: broker.websocket.port, headers }), 'response');
  expect(response.statusCode).toBe(400);
});

test('a WebSocket that is read late gets every reply whole and in order', async () => {
  const { broker, root } = await brokerOver({ transport: 'websocket', tls: false });
  const payloads = Array.from({ length: 200 }, (_, index) => Buffer.alloc(60_000 + index, index));
  await root.send(at(0), payloads.slice(0, 100));
  await root.send(at(0), payloads.slice(100));
  const relay = createServer((near) => {
    const far = createConnection(broker.port, '127.0.0.1');
    // It reads once in a turn of the timers, so the broker's socket fills.
    far.on('data', (chunk) => near.write(chunk, () => setTimeout(() => far.resume(), 1)) | far.pause());
    near
      .on('close', () => far.destroy())
      .on('error', () => {})
      .pipe(far.on('error', () => {}));
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void relay.close());
  const slow = await broker.connect({ ...ROOT, port: relay.address().port });
  const polls = payloads.map((_, offset) => slow.poll({ ...at(0), from: { offset }, count: 1 }));
  const same = (await Promise.all(polls)).map(([{ payload }], index) => payload.equals(payloads[index]));
  expect(same).toEqual(payloads.map(() => true));
});

test.each(['websocket', ...(skipQuic ? [] : ['quic'])])(
  'a port in use costs %s a log line, unless it was asked for',
  async (transport) => {
    const first = await startTestBroker({ shards, [transport]: {} });
    const start = (enabled) =>
      startTestBroker({ shards, [transport]: { enabled, address: `127.0.0.1:${first[transport].port}` } });
    const second = await start('auto');
    expect(second[transport]).toBeUndefined();
    expect(second.logs.filter(({ msg }) => /is off.*port is in use/.test(msg))).toHaveLength(1);
    await expect(start(true)).rejects.toThrow(`GALGO_${transport.toUpperCase()}_ADDRESS`);
  },
);

test('a listener that takes passwords in clear from the network is warned of', async () => {
  const address = '0.0.0.0:0';
  const { logs } = await startTestBroker({
    shards,
    tcp: { address, tls: true },
    websocket: { address },
    http: {},
  });
  const warnings = logs.filter(({ msg }) => msg.includes('in clear'));
  expect(warnings.map(({ msg }) => msg.split(' ')[0])).toEqual(['WebSocket']);
});

test.skipIf(skipQuic)(
  'QUIC answers Iggy 0.8 on a stream a request, and closes after half a frame',
  async () => {
    const { quic, logs } = await startTestBroker({ shards, quic: {} });
    const events = new EventEmitter();
    const endpoint = openQuicEndpoint('127.0.0.1:0', (event, ...rest) => events.emit(event, ...rest));
    onTestFinished(() => endpoint.close());
    endpoint.connect(`127.0.0.1:${quic.port}`, 'localhost', undefined, []);
    const [id] = await once(events, 'opened');
    const chunks = [];
    events.on('data', (_id, _text, bytes) => {
      chunks.push(bytes);
      endpoint.consumed(id);
    });
    const ask = async (frame, until = 'streamEnded') => {
      endpoint.write(id, [frame]);
      endpoint.finishStream(id);
      await once(events, until);
      return Buffer.concat(chunks.splice(0));
    };
    const getStreams = requestFrame('0.8', { code: 201 }, []);
    expect((await ask(getStreams)).readUInt32LE(0)).toBe(40);
    expect((await ask(loginFrame('0.8', [name('iggy'), name('iggy')]))).readUInt32LE(0)).toBe(0);
    expect(await ask(getStreams)).toEqual(Buffer.alloc(8));
    await ask(getStreams.subarray(0, 5), 'closed');
    expect(JSON.stringify(logs)).toContain('A stream ended within a frame.');
  },
);
