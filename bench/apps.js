// How fast the filter example works through a topic: it reads, searches, writes the matches and commits.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { buildApp } from '../dist/apps/build.js';
import { Batch, connect } from '../dist/client/index.js';
import { startBroker } from '../dist/index.js';

const TARGET_PER_SECOND = 500_000;
const BATCH_COUNT = 1000;
const STREAM = 'bench';

const { values } = parseArgs({
  options: {
    messages: { type: 'string', default: '3000000' },
    size: { type: 'string', default: '100' },
    laps: { type: 'string', default: '5' },
  },
});
const [messages, sizeBytes, laps] = [values.messages, values.size, values.laps].map(Number);
if (![messages, sizeBytes, laps].every((value) => Number.isInteger(value) && value > 0)) {
  throw new Error('--messages, --size and --laps take whole numbers above zero.');
}
const total = Math.ceil(messages / BATCH_COUNT) * BATCH_COUNT;

async function fill(client) {
  // Every other message matches, and only at its end, so that each is searched in full.
  const text = (index) =>
    (index % 2 ? 'level=info' : 'level=error').padStart(sizeBytes, 'the quick brown fox ');
  const batch = Batch.of(Array.from({ length: BATCH_COUNT }, (_, index) => text(index)));
  await client.createStream(STREAM);
  await client.createTopic(STREAM, 'in');
  for (let sent = 0; sent < total; sent += BATCH_COUNT)
    await client.send({ stream: STREAM, topic: 'in' }, batch);
}

/** From the order to start until the last commit. */
async function lap(client, topic) {
  const [source, target] = [`${STREAM}/in`, `${STREAM}/${topic}`];
  const startedAtMs = performance.now();
  const cpuBefore = process.cpuUsage();
  const { name } = await client.manage('apps.start', {
    path: 'filter.wasm',
    capabilities: [`topic-read:${source}`, `topic-write:${target}`],
    args: [source, target, 'error'],
  });
  const progress = { stream: STREAM, topic: 'in', partitionId: 0, consumer: `error to ${target}` };
  while ((await client.getOffset(progress))?.storedOffset !== total - 1) {
    const [{ state, reason }] = await client.inspect('apps.list');
    if (state !== 'running') throw new Error(`The filter ended. ${reason}`);
    await sleep(20);
  }
  const seconds = (performance.now() - startedAtMs) / 1000;
  const { user, system } = process.cpuUsage(cpuBefore);
  await client.manage('apps.stop', { name });
  const { messageCount } = await client.getTopic(STREAM, topic);
  if (messageCount !== total / 2) throw new Error(`${messageCount} messages passed, not ${total / 2}.`);
  await client.deleteTopic(STREAM, topic);
  console.error(
    `${topic}: ${Math.round(total / seconds)} messages/s, ${((user + system) / total).toFixed(2)} µs of CPU each`,
  );
  return Math.round(total / seconds);
}

const module = await buildApp(fileURLToPath(new URL('../examples/apps/filter.ts', import.meta.url)));
const workDirectory = mkdtempSync(join(tmpdir(), 'galgo-bench-'));
const broker = await startBroker({ apps: { work_dir: workDirectory } });
const client = await connect(broker.url);
try {
  await client.manage('apps.install', { path: 'filter.wasm', base64: module.toString('base64') });
  await fill(client);
  const rates = [];
  while (rates.length < laps) rates.push(await lap(client, `lap-${rates.length + 1}`));
  rates.sort((a, b) => a - b);
  const median = rates[rates.length >> 1];
  console.table({
    'Filter, messages/s': { median, least: rates[0], most: rates.at(-1), target: TARGET_PER_SECOND },
  });
  if (median < TARGET_PER_SECOND) process.exitCode = 1;
} finally {
  await client.close();
  await broker.close();
  rmSync(workDirectory, { recursive: true, force: true });
}
