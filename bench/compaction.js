/** What compaction costs in CPU, how that grows with the keys, and what a producer feels of it. Linux only. */
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { program } from 'commander';
import { Batch, Connection } from '../dist/client/index.js';
import { CONTENDERS, GALGO_PATH } from './peers/contenders.js';
import { count } from './peers/options.js';
import { cpuBetween, freePort, HOST, startServer } from './peers/processes.js';
import { markdownTable, round, spread } from './peers/summary.js';

program
  .description("Measures a compaction's CPU time, and a producer's p99 beside it.")
  .argument('[keys]', 'in the smallest topic; the others have 10, 40 and 100 times as many', count, 50_000)
  .option('--laps <count>', 'measurements of each case', count, 3)
  .parse();

const [FEWEST_KEYS] = program.processedArgs;
const LAPS = program.opts().laps;
const BATCH_MESSAGES = 1000;
const PAYLOAD = Buffer.alloc(100, 'x');
const LIVE = { stream: 's', topic: 'live' };
const LIVE_BATCH = Batch.of(Array(10).fill(PAYLOAD));
const TABLE = { stream: 's', topic: 'table' };

/** Every other key is written again later, and the rest twice in a row, so that nearly every record is rewritten. */
async function fill(client, keyCount) {
  await client.createTopic(TABLE.stream, TABLE.topic, { options: { cleanup: 'compact' } });
  const laterFrom = Math.floor(1.5 * keyCount);
  const keyAt = (index) => (index < laterFrom ? Math.floor((index * 2 + 1) / 3) : (index - laterFrom) * 2);
  for (let sent = 0; sent < 2 * keyCount; sent += BATCH_MESSAGES) {
    const length = Math.min(BATCH_MESSAGES, 2 * keyCount - sent);
    await client.send(
      TABLE,
      Array.from({ length }, (_, index) => ({
        key: `customer-${1e9 + keyAt(sent + index)}`,
        payload: PAYLOAD,
      })),
    );
  }
  await client.flush({ ...TABLE, partitionId: 0 });
}

async function compact(client, keyCount) {
  const { messagesAfter } = await client.manage('topics.compact', TABLE);
  if (messagesAfter !== keyCount) throw new Error(`${messagesAfter} messages are left of ${keyCount} keys.`);
}

/** A send each millisecond or so, for as long as `work` lasts. */
async function p99Beside(producer, work) {
  let isDone = false;
  const done = work.finally(() => (isDone = true));
  done.catch(() => {});
  const latenciesMs = [];
  while (!isDone) {
    const startMs = performance.now();
    await producer.send(LIVE, LIVE_BATCH);
    latenciesMs.push(performance.now() - startMs);
    await sleep(1);
  }
  await done;
  return latenciesMs.sort((left, right) => left - right)[Math.floor(latenciesMs.length * 0.99)];
}

async function measureCpu(client, server) {
  const rows = [];
  let lastSeconds;
  for (const keyCount of [1, 10, 100].map((times) => times * FEWEST_KEYS)) {
    const laps = [];
    for (let lap = 0; lap < LAPS; lap++) {
      await fill(client, keyCount);
      const before = server.readCpu();
      await compact(client, keyCount);
      laps.push(cpuBetween(before, server.readCpu()).cpuSeconds);
      await client.deleteTopic(TABLE.stream, TABLE.topic);
    }
    const seconds = spread(laps).median;
    rows.push([
      String(keyCount),
      round(seconds),
      round((2 * keyCount) / seconds / 1e6),
      lastSeconds ? round(seconds / lastSeconds) : '',
    ]);
    lastSeconds = seconds;
  }
  return markdownTable(['Keys', 'CPU seconds', 'Million messages a CPU second', 'Times the row above'], rows);
}

async function measureLatency(client, producer) {
  const keyCount = 40 * FEWEST_KEYS;
  const [alone, beside] = [[], []];
  await p99Beside(producer, sleep(Math.min(3000, FEWEST_KEYS / 10)));
  for (let lap = 0; lap < LAPS; lap++) {
    await fill(client, keyCount);
    const startMs = performance.now();
    beside.push(await p99Beside(producer, compact(client, keyCount)));
    alone.push(await p99Beside(producer, sleep(performance.now() - startMs)));
    await client.deleteTopic(TABLE.stream, TABLE.topic);
  }
  const [aloneMs, besideMs] = [alone, beside].map((laps) => spread(laps).median);
  const row = [round(aloneMs), round(besideMs), round(besideMs / aloneMs)];
  return markdownTable(["A producer's p99 alone, ms", 'During a compaction, ms', 'Ratio'], [row]);
}

const place = { directory: await mkdtemp(join(tmpdir(), 'galgo-compaction-')), port: await freePort() };
const launch = CONTENDERS.galgo.launch(GALGO_PATH, {}, place);
// The producer shares its shard with the compacted topic, and no pass starts before it is timed.
const settings = { GALGO_SHARDS_COUNT: '1', GALGO_STORAGE_RETENTION_INTERVAL: '1h' };
let server;
try {
  server = await startServer({ ...launch, env: { ...launch.env, ...settings } }, place);
  const connect = () => Connection.open(`galgo://iggy:iggy@${HOST}:${place.port}`);
  const [client, producer] = [await connect(), await connect()];
  await client.createStream(LIVE.stream);
  await client.createTopic(LIVE.stream, LIVE.topic);
  console.log(`${await measureCpu(client, server)}\n`);
  console.log(await measureLatency(client, producer));
  await Promise.all([client.close(), producer.close()]);
} finally {
  await server?.stop();
  await rm(place.directory, { recursive: true, force: true });
}
