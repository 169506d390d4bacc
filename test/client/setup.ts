import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { createLogger } from '../../dist/base/logger.js';
import { connect } from '../../dist/client/index.js';
import { resolveConfig } from '../../dist/config/index.js';
import { openBroker } from '../../dist/server/broker.js';
import { TEST_ACCEPTORS } from '../support/acceptors.js';
import { ROOT } from '../support/broker.js';
import { startRelay } from './relay.js';

export const range = (length) => [...Array(length).keys()];

/** The next `count` values, which count as handled. The consumer is closed afterwards. */
export async function take(consumer, count) {
  const values = [];
  for await (const value of consumer.values()) if (values.push(value) === count) consumer.stop();
  return values;
}

/** Gathers the messages of the process warnings with `code`, until the test ends. */
export function warnings(code) {
  const messages = [];
  const listener = (warning) => warning.code === code && messages.push(warning.message);
  process.on('warning', listener);
  onTestFinished(() => void process.off('warning', listener));
  return messages;
}

/** One broker for a whole file, in which each test gets a stream of its own. */
export function sharedBroker(more = {}) {
  let running = null;
  let path = '';
  // A token is much cheaper to check than a password.
  let token = '';
  let streamCount = 0;
  beforeAll(async () => {
    path = mkdtempSync(join(tmpdir(), 'galgo-test-'));
    const settings = {
      system: { path, warm_up: false },
      tcp: { address: '127.0.0.1:0' },
      acceptors: { count: TEST_ACCEPTORS },
      shards: { count: 2 },
      http: { enabled: false },
      websocket: { enabled: false },
      quic: { enabled: false },
      ...more,
    };
    const config = resolveConfig(settings, { root: ROOT });
    running = await openBroker(config, createLogger({ level: 'error', format: 'json' }, 0), {});
    const root = await connect({ ...ROOT, port: running.tcp.port });
    token = await root.createToken('tests');
    await root.close();
  });
  afterAll(async () => {
    await running?.close();
    rmSync(path, { recursive: true, force: true });
  });
  return {
    get login() {
      return { url: `galgo://${encodeURIComponent(token)}@127.0.0.1:${running.tcp.port}` };
    },
    async client(options) {
      const client = await connect({ ...this.login, reconnect: { delayMs: 1 }, ...options });
      onTestFinished(() => client.close());
      return client;
    },
    async relayed(options) {
      const relay = await startRelay(running.tcp.port);
      return { relay, client: await this.client({ port: relay.port, ...options }) };
    },
    async topic(partitionCount = 1, options = {}) {
      const client = await this.client();
      const target = { stream: `stream-${streamCount++}`, topic: 'topic' };
      await client.createStream(target.stream);
      await client.createTopic(target.stream, target.topic, { partitionCount, options });
      return { client, target };
    },
  };
}
