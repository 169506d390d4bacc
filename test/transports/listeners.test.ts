import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { startTestBroker } from '../support/broker.js';
import { skipQuic } from './support.js';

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
  stranger.send(Buffer.alloc(1_000_000), { fin: false });
  await new Promise((resolve) => stranger.on('close', resolve));
  expect(JSON.stringify(broker.logs)).not.toContain('Closing a connection');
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
