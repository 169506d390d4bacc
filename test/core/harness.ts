import { onTestFinished } from 'vitest';
import { Connection } from '../../dist/client/index.js';
import { ROOT, spawnBroker, startTestBroker } from '../support/broker.js';

export { ROOT };
export const inTopic = { stream: 's', topic: 't' };
export const at = (partitionId) => ({ ...inTopic, partitionId });

/** `done`, or the code of the error. */
export const outcome = (call) =>
  call.then(
    () => 'done',
    (error) => error.code ?? error,
  );

export const texts = (polled) => [...polled].map(({ offset, payload }) => `${offset} ${payload}`);
export const read = async (client, request) => texts(await client.poll(request));

function variablesFor(settings) {
  return Object.fromEntries(
    Object.entries(settings).flatMap(([section, keys]) =>
      Object.entries(keys).map(([key, value]) => [`GALGO_${section}_${key}`.toUpperCase(), String(value)]),
    ),
  );
}

/** A broker of one shard, unless `settings` say otherwise. Only one started `asProcess` can crash. */
export async function runningBroker({ asProcess = false, settings = {} } = {}) {
  const all = { shards: { count: 1 }, ...settings };
  const runs = [asProcess ? await spawnBroker({ env: variablesFor(all) }) : await startTestBroker(all)];
  return {
    path: runs[0].path,
    get port() {
      return runs.at(-1).port;
    },
    log: () => JSON.stringify(runs.map(({ logs }) => logs)),

    async connect(options = ROOT) {
      const connection = await Connection.open({ port: this.port, ...options });
      onTestFinished(() => connection.close());
      return connection;
    },

    /** Resolves to a new connection of root's. */
    async crashAndRestart(changes = {}) {
      await runs.at(-1).kill();
      runs.push(await spawnBroker({ path: this.path, env: variablesFor({ ...all, ...changes }) }));
      return this.connect();
    },
  };
}

/** A broker that has stream `s` with topic `t`, and root's connection to it. */
export async function withTopic({ partitionCount = 1, options = {}, ...brokerOptions } = {}) {
  const broker = await runningBroker(brokerOptions);
  const root = await broker.connect();
  await root.createStream('s');
  await root.createTopic('s', 't', { partitionCount, options });
  return { broker, root };
}
