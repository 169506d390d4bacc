// How long `galgo serve` takes to answer a poll, after a clean stop and after a kill under load.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { Batch, Connection } from '../dist/client/index.js';
import { formatSize, parseSize } from '../dist/config/quantities.js';
import { BrokerProcess } from '../test/torture/broker-process.js';

const USAGE = 'node bench/start-up.js [--stored 1GB,10GB] [--partitions 8] [--runs 5] [--directory <path>]';
const TOPIC = { stream: 'bench', topic: 'start-up' };
const SENDS_IN_FLIGHT = 4;
/** Written at full speed just before each kill, at most; it is what a start may have to verify. */
const BYTES_BEFORE_KILL = 500e6;

const { values } = parseArgs({
  options: {
    stored: { type: 'string', default: '1GB,10GB' },
    partitions: { type: 'string', default: '8' },
    runs: { type: 'string', default: '5' },
    directory: { type: 'string', default: tmpdir() },
  },
});
const sizes = values.stored.split(',').map((text) => parseSize(text));
const [partitionCount, runs] = [Number(values.partitions), Number(values.runs)];
if (![...sizes, partitionCount, runs].every((number) => Number.isInteger(number) && number > 0)) {
  console.error(`Usage: ${USAGE}`);
  process.exit(2);
}
const batch = Batch.of(Array(1000).fill(Buffer.alloc(1000, 'x')));

/** The time runs from the spawn until every partition has served its newest message. */
async function start(path) {
  const startedAt = performance.now();
  const broker = new BrokerProcess(path);
  const url = await broker.ready;
  const readyMs = performance.now() - startedAt;
  const client = await Connection.open(url);
  const topic = await client.getTopic(TOPIC.stream, TOPIC.topic);
  const newest = ({ id }) => client.poll({ ...TOPIC, partitionId: id, from: 'last', count: 1 });
  await Promise.all(topic?.partitions.map(newest) ?? []);
  return { broker, client, readyMs, servingMs: performance.now() - startedAt };
}

async function write({ client }, bytes) {
  let bytesLeft = bytes;
  const keepSending = async () => {
    while (bytesLeft > 0) {
      bytesLeft -= batch.bytes.length;
      await client.send(TOPIC, batch);
    }
  };
  await Promise.all(Array.from({ length: SENDS_IN_FLIGHT }, keepSending));
}

async function end({ broker, client }, signal) {
  await Promise.all([broker.end(signal), client.close()]);
}

function summary(starts, key) {
  const times = starts.map((started) => Math.round(started[key])).sort((left, right) => left - right);
  return `${times[times.length >> 1]} (${times[0]} to ${times.at(-1)})`;
}

async function measure(path, storedBytes) {
  let running = await start(path);
  await running.client.createStream(TOPIC.stream);
  await running.client.createTopic(TOPIC.stream, TOPIC.topic, { partitionCount });
  await write(running, storedBytes);
  for (const [ending, signal] of Object.entries({ 'clean stop': 'SIGTERM', kill: 'SIGKILL' })) {
    const starts = [];
    for (let run = 0; run < runs; run++) {
      if (signal === 'SIGKILL') await write(running, Math.min(BYTES_BEFORE_KILL, storedBytes / 2));
      await end(running, signal);
      running = await start(path);
      starts.push(running);
    }
    const cells = [formatSize(storedBytes), ending, summary(starts, 'readyMs'), summary(starts, 'servingMs')];
    console.log(`| ${cells.join(' | ')} |`);
  }
  await end(running, 'SIGTERM');
}

console.log('| Stored at first | After a | Ready, ms | Logged in and polled, ms |\n|---|---|---|---|');
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));
for (const storedBytes of sizes) {
  const path = mkdtempSync(resolve(values.directory, 'galgo-start-up-'));
  const remove = () => rmSync(path, { recursive: true, force: true, maxRetries: 3 });
  process.on('exit', remove);
  await measure(path, storedBytes);
  remove();
}
