// What keys cost: the rate of keyed sends beside keyless ones, and the CPU time that a table takes to load.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { program } from 'commander';
import { codecs, connect } from 'galgo/client';
import { CONTENDERS, GALGO_PATH } from './peers/contenders.js';
import { count } from './peers/options.js';
import { freePort, HOST, interrupted, startServer } from './peers/processes.js';

program
  .description('Measures keyed sends beside keyless ones, and the loading of a table.')
  .option('--messages <count>', 'in each run of sends', count, 2_000_000)
  .option('--keys <count>', 'different keys, in the sends and in the table', count, 1_000_000)
  .option('--partitions <count>', 'of each topic', count, 4)
  .option('--laps <count>', 'measurements of each case', count, 5)
  .parse();
const { messages, keys: keyCount, partitions: partitionCount, laps } = program.opts();

const STREAM = 'bench';
const PAYLOAD = Buffer.alloc(100, 'x');
const MAX_UNACKNOWLEDGED = 8192;
// Flat strings, as a program's keys are once it has read or parsed them.
const KEYS = JSON.parse(JSON.stringify(Array.from({ length: keyCount }, (_, n) => `user-${n}`)));

const SENDERS = {
  async send(producer, optionsOf) {
    let older;
    for (let n = 0; n < messages; n++) {
      const sent = producer.send(PAYLOAD, optionsOf(n));
      if (n % (MAX_UNACKNOWLEDGED / 2) !== 0) continue;
      await older;
      older = sent;
    }
  },
  async write(producer, optionsOf) {
    for (let n = 0; n < messages; n++) if (!producer.write(PAYLOAD, optionsOf(n))) await producer.drained();
  },
};
const KINDS = { keyless: () => undefined, keyed: (n) => ({ key: KEYS[n % keyCount] }) };

async function sendRate(client, sender, optionsOf) {
  const producer = await client.producer({ stream: STREAM, topic: 'sends', create: { partitionCount } });
  const startedAt = performance.now();
  await sender(producer, optionsOf);
  await producer.close();
  const seconds = (performance.now() - startedAt) / 1000;
  await client.deleteTopic(STREAM, 'sends');
  return messages / seconds;
}

async function fillTable(client, target) {
  const create = { partitionCount, options: { cleanup: 'compact' } };
  const producer = await client.producer({ ...target, create });
  const note = 'x'.repeat(70);
  for (const [id, key] of KEYS.entries())
    if (!producer.write({ id, note }, { key })) await producer.drained();
  await producer.close();
}

/** Of all this process's threads, so the garbage collector's counts. */
async function loadCpuMs(client, target) {
  const before = process.cpuUsage();
  const table = await client.table(target);
  const { user, system } = process.cpuUsage(before);
  if (table.size !== keyCount) throw new Error(`The table has ${table.size} keys, not ${keyCount}.`);
  await table.close();
  return (user + system) / 1000;
}

async function measure(client) {
  const figures = new Map();
  const note = (name, figure) => figures.set(name, [...(figures.get(name) ?? []), figure]);
  // Lap 0 warms both processes up, and the kinds take turns at going first.
  for (let lap = 0; lap <= laps; lap++) {
    const kinds = lap % 2 === 0 ? Object.keys(KINDS) : Object.keys(KINDS).reverse();
    for (const [method, sender] of Object.entries(SENDERS)) {
      const rates = {};
      for (const kind of kinds) {
        interrupted.throwIfAborted();
        rates[kind] = await sendRate(client, sender, KINDS[kind]);
      }
      if (lap === 0) continue;
      for (const kind of Object.keys(KINDS)) note(`${method}(), ${kind}, a second`, rates[kind]);
      note(`${method}(), keyed as % of keyless`, (100 * rates.keyed) / rates.keyless);
    }
  }
  const target = { stream: STREAM, topic: 'table', codec: codecs.json() };
  await fillTable(client, target);
  for (let lap = 0; lap < laps; lap++)
    note(`table of ${keyCount} keys, CPU ms`, await loadCpuMs(client, target));
  return figures;
}

const place = { directory: mkdtempSync(join(tmpdir(), 'galgo-bench-')), port: await freePort() };
const server = await startServer(CONTENDERS.galgo.launch(GALGO_PATH, {}, place), place);
try {
  const client = await connect(`galgo://iggy:iggy@${HOST}:${place.port}`);
  const figures = await measure(client).finally(() => client.close());
  const rows = [...figures].map(([name, all]) => {
    const sorted = all.map(Math.round).sort((a, b) => a - b);
    return [name, { median: sorted[sorted.length >> 1], least: sorted[0], most: sorted.at(-1) }];
  });
  console.table(Object.fromEntries(rows));
} finally {
  await server.stop();
  rmSync(place.directory, { recursive: true, force: true });
}
