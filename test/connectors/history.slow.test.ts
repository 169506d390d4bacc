import { execFileSync } from 'node:child_process';
import { appendFileSync, existsSync, readdirSync, readFileSync, statSync, truncateSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { connect } from '../../dist/client/index.js';
import { History } from '../../dist/connectors/worker/history.js';
import { GALGO_BIN, spawnBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { connectorsFile, eventually, messagesOf, send, shows, spawnConnectors } from './support.js';

const FILE = { plugin: 'file', stream: 's', topic: 't', max_retry_delay: '250ms' };
const SINK = { ...FILE, options: { path: 'out' } };
const SOURCE = { ...FILE, poll_interval: '50ms', options: { path: 'in' } };

function outputOf(file) {
  const path = join(dirname(file), 'out');
  return existsSync(path) ? readFileSync(path, 'utf8').split('\n').filter(Boolean).map(Number) : [];
}

/** Returns a function that cuts the segment which holds `text` back to its present size, as a power cut may. */
function markSegment({ path }, text) {
  const [segment, ...others] = readdirSync(path, { recursive: true })
    .map((name) => join(path, name))
    .filter((name) => name.endsWith('.log') && readFileSync(name).includes(text));
  expect(others).toEqual([]);
  const { size } = statSync(segment);
  return () => truncateSync(segment, size);
}

const UNSYNCED = { shards: 1, env: { GALGO_STORAGE_SYNC_INTERVAL: '1h' } };

/** On another port first, so that the connectors come back to a history that has grown again. */
async function restart({ path, port }, meanwhile) {
  const hidden = await spawnBroker({ ...UNSYNCED, path });
  {
    await using client = await connect(hidden.url);
    await meanwhile(client);
  }
  await hidden.kill();
  return spawnBroker({ ...UNSYNCED, path, port });
}

test('after a power cut, a sink gets the messages that took over offsets it had passed, and says so', async () => {
  const broker = await spawnBroker(UNSYNCED);
  await using client = await connect(broker.url);
  const file = connectorsFile({ sinks: { copy: SINK } });
  const runner = spawnConnectors(broker, ['run', file]);
  await send(client, '100001', '2');
  await shows(client, 'copy', { delivered: 2, lag: 0 });
  const cut = markSegment(broker, '100001');
  await send(client, '3', '4', '5');
  await shows(client, 'copy', { delivered: 5, lag: 0 });
  await broker.kill();
  cut();
  await restart(broker, (other) => send(other, '6', '7', '8', '9'));
  const notice = /History went back from offset 5 to 2 in partition 0 of t/;
  await shows(client, 'copy', { delivered: 9, rewinds: 1, notice: expect.stringMatching(notice) });
  expect(outputOf(file)).toEqual([100001, 2, 3, 4, 5, 6, 7, 8, 9]);
  expect(runner.stderr).toMatch(notice);
  expect(runner.stderr).not.toContain('given up');
});

test('a source whose position outlives its messages reads them again, though its runner is new', async () => {
  const file = connectorsFile({ sources: { feed: SOURCE } }, { in: '100001\n' });
  const hosting = { ...UNSYNCED, env: { ...UNSYNCED.env, GALGO_CONNECTORS_FILE: file } };
  const broker = await spawnBroker(UNSYNCED);
  await using client = await connect(broker.url);
  await send(client, '0');
  const runner = spawnConnectors(broker, ['run', file]);
  await shows(client, 'feed', { delivered: 1, lag: 0 });
  const cut = markSegment(broker, '100001');
  for (const line of [2, 3]) {
    const input = join(dirname(file), 'in');
    appendFileSync(input, `${line}\n`);
    await eventually(async () => {
      const { payload } = (await messagesOf(client, 's', 'feed.position')).at(-1);
      expect(JSON.parse(payload).bookmark.readBytes).toBe(statSync(input).size);
    });
  }
  await runner.end('SIGKILL');
  await broker.kill();
  cut();
  await (await restart(broker, (other) => send(other, '7', '8', '9'))).kill();
  const payloads = async () => (await messagesOf(client, 's', 't')).map(({ payload }) => Number(payload));
  for (const rewinds of [1, 0]) {
    const host = await spawnBroker({ ...hosting, path: broker.path, port: broker.port });
    await shows(client, 'feed', { state: 'running', lag: 0, rewinds });
    expect(await payloads()).toEqual([0, 100001, 7, 8, 9, 2, 3]);
    await host.stop();
  }
});

test('a source and a sink both go back with a restore', async () => {
  const broker = await spawnBroker({ shards: 1 });
  await using client = await connect(broker.url);
  const file = connectorsFile({ sources: { feed: SOURCE }, sinks: { copy: SINK } }, { in: '1\n' });
  spawnConnectors(broker, ['run', file]);
  await shows(client, 'copy', { delivered: 1, lag: 0 });
  const restore = backUp(broker);
  appendFileSync(join(dirname(file), 'in'), '2\n3\n');
  await shows(client, 'copy', { delivered: 3, lag: 0 });
  await broker.kill();
  await restart({ path: restore(), port: broker.port }, (other) => send(other, '8', '9'));
  await shows(client, 'feed', { delivered: 5, rewinds: 1 });
  await shows(client, 'copy', { delivered: 7, rewinds: 1 });
  expect(outputOf(file)).toEqual([1, 2, 3, 8, 9, 2, 3]);
});

const galgo = (...words) => execFileSync(process.execPath, [GALGO_BIN, ...words], { env: {}, stdio: 'pipe' });

/** Returns a function that restores it to a new directory, and returns that. */
function backUp({ path }) {
  const backups = scratchDirectory();
  galgo('backup', backups, '--data', path);
  return () => {
    const restored = scratchDirectory();
    galgo('restore', backups, restored);
    return restored;
  };
}

test('a sink from "new" whose group a restore has taken gets all that is sent since, and nothing older', async () => {
  const broker = await spawnBroker({ shards: 1 });
  await using client = await connect(broker.url);
  await send(client, '1', '2');
  const restore = backUp(broker);
  await send(client, '3');
  const file = connectorsFile({ sinks: { copy: { ...SINK, from: 'new' } } });
  spawnConnectors(broker, ['run', file]);
  await shows(client, 'copy', { state: 'running' });
  await send(client, '4');
  await shows(client, 'copy', { delivered: 1, lag: 0 });
  await broker.kill();
  await restart({ path: restore(), port: broker.port }, (other) => send(other, '5', '6', '7'));
  await eventually(() => expect(outputOf(file)).toEqual([4, 5, 6, 7]));
});

test('a mark in an epoch that a later restore does not have is lost from where that epoch began', async () => {
  const first = await spawnBroker({ shards: 1 });
  await using client = await connect(first.url);
  await send(client, '1', '2');
  const older = backUp(first);
  await send(client, '3', '4', '5', '6');
  const second = await spawnBroker({ shards: 1, path: older() });
  await using other = await connect(second.url);
  await send(other, '7', '8');
  const ends = await new History(other, 's').ends('t');
  await first.stop();
  await spawnBroker({ shards: 1, path: first.path, port: first.port });
  expect(await new History(client, 's').losses([ends])).toMatchObject([{ fromOffset: 4, toOffset: 2 }]);
});

test('a sink says that retention took messages before it had read them', async () => {
  const broker = await spawnBroker({ shards: 1 });
  await using client = await connect(broker.url);
  await client.producer({ stream: 's', topic: 't', create: { options: { segment_size: '1 MiB' } } });
  await send(client, '1');
  await client.createGroup('s', 't', 'connector.copy');
  const partition = { stream: 's', topic: 't', partitionId: 0 };
  await client.joinGroup('s', 't', 'connector.copy');
  await client.storeOffset({ ...partition, group: 'connector.copy' }, 0);
  await client.leaveGroup('s', 't', 'connector.copy');
  for (const payload of ['2'.padEnd(1_100_000), '3']) await client.send(partition, [payload]);
  await client.deleteSegments(partition, 1);
  const file = connectorsFile({ sinks: { copy: SINK } });
  spawnConnectors(broker, ['run', file]);
  await shows(client, 'copy', { delivered: 1, skipped: 1, notice: expect.stringMatching(/offsets 1 to 1/) });
  expect(outputOf(file)).toEqual([3]);
});

test('a sink from "new" that stops on an empty partition gets what is sent meanwhile', async () => {
  const broker = await spawnBroker({ shards: 1 });
  await using client = await connect(broker.url);
  await send(client);
  const file = connectorsFile({ sinks: { copy: { ...SINK, from: 'new' } } });
  async function run(row, signal) {
    const runner = spawnConnectors(broker, ['run', file]);
    await shows(client, 'copy', { state: 'running', lag: 0, ...row });
    expect(await runner.end(signal)).toBe(0);
  }
  await run({ delivered: 0 }, 'SIGTERM');
  await send(client, '1');
  await run({ delivered: 1 }, 'SIGHUP');
  expect(outputOf(file)).toEqual([1]);
});
