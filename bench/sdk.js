// The SDK against the `nats` client, request/reply against `fetch`, and the time that startBroker takes.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { startBroker } from 'galgo';
import { CONTENDERS, GALGO_PATH } from './peers/contenders.js';
import { freePort, HOST, interrupted, MissingProgram, startServer } from './peers/processes.js';
import { fetchRoundTrips, galgoRoundTrips } from './sdk/round-trips.js';
import { galgoRates, natsRates } from './sdk/streams.js';

const DEFAULTS = { messages: '2000000', 'nats-messages': '200000', requests: '5000', laps: '5' };
const { values } = parseArgs({
  options: {
    ...Object.fromEntries(
      Object.entries(DEFAULTS).map(([key, value]) => [key, { type: 'string', default: value }]),
    ),
    'nats-server': { type: 'string', default: 'nats-server' },
  },
});
const [messages, natsMessages, requests, laps] = Object.keys(DEFAULTS).map((key) => {
  if (/^[1-9]\d*$/.test(values[key])) return Number(values[key]);
  console.error(`--${key} must be a whole number above zero, not ${values[key]}.`);
  return process.exit(2);
});

async function withServer(name, path, work) {
  interrupted.throwIfAborted();
  const place = { directory: mkdtempSync(join(tmpdir(), 'galgo-bench-')), port: await freePort() };
  let server;
  try {
    server = await startServer(CONTENDERS[name].launch(path, {}, place), place);
    return await work(`${HOST}:${place.port}`);
  } finally {
    await server?.stop();
    rmSync(place.directory, { recursive: true, force: true });
  }
}

async function startTime() {
  const startedAt = performance.now();
  const broker = await startBroker();
  const tookMs = performance.now() - startedAt;
  await broker.close();
  return { 'startBroker, ms': tookMs };
}

async function lap() {
  return {
    ...(await withServer('nats', values['nats-server'], (address) => natsRates(address, natsMessages))),
    ...(await withServer('galgo', GALGO_PATH, async (address) => {
      const url = `galgo://iggy:iggy@${address}`;
      return { ...(await galgoRates(url, messages)), ...(await galgoRoundTrips(url, requests)) };
    })),
    ...(await fetchRoundTrips(requests)),
    ...(await startTime()),
  };
}

const [firstStartMs] = Object.values(await startTime());
const results = [];
while (results.length < laps) {
  console.error(`Lap ${results.length + 1} of ${laps}`);
  try {
    results.push(await lap());
  } catch (error) {
    if (!(error instanceof MissingProgram)) throw error;
    console.error(`${error.message} Install NATS's server, or give its path with --nats-server.`);
    process.exit(2);
  }
}

const rows = {};
for (const name of Object.keys(results[0])) {
  const sorted = results.map((result) => Math.round(result[name])).sort((a, b) => a - b);
  rows[name] = { median: sorted[sorted.length >> 1], least: sorted[0], most: sorted.at(-1) };
}
const best = (prefix) =>
  Math.max(...Object.keys(rows).map((name) => (name.startsWith(prefix) ? rows[name].median : 0)));
const ratio = (what) => (best(`Galgo ${what}`) / best(`NATS ${what}`)).toFixed(2);
console.table(rows);
console.log(`Galgo sends at ${ratio('send')} and consumes at ${ratio('consume')} times NATS's best rate.`);
console.log(`The process's first startBroker took ${Math.round(firstStartMs)} ms.`);
