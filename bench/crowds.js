/** A well-behaved client's p99 and the broker's peak memory, beside each crowd on each transport. Linux only. */
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { Worker } from 'node:worker_threads';
import { QUIC_ADDON_PATH } from '../dist/base/quic-addon.js';
import { boundBytes, peakResidentBytes } from './crowds/bound.js';
import { CROWDS, connectOver, limitPrefix, ROOT, settingsFor, TOPIC } from './crowds/crowds.js';
import { GALGO_PATH } from './peers/contenders.js';
import { freePort, interrupted, startServer } from './peers/processes.js';
import { markdownTable, round } from './peers/summary.js';

const MAX_P99_MS = 100;
const STAY_MS = 2500;
const MIB = 2 ** 20;

const { values } = parseArgs({
  options: {
    crowd: { type: 'string', default: '' },
    way: { type: 'string' },
    'limit-seconds': { type: 'string', default: '30' },
  },
});

async function untilReady(server) {
  while (!server.logTail().includes('Galgo is ready')) await sleep(50, undefined, { signal: interrupted });
}

async function measure(crowd, stage, server, closers) {
  await untilReady(server);
  const connect = async () => {
    const client = await connectOver(stage);
    closers.push(() => client.close());
    return client;
  };
  const admin = await connect();
  await admin.createStream(TOPIC.stream);
  await admin.createTopic(TOPIC.stream, TOPIC.topic);
  await crowd.prepare?.(admin);
  const bystander = new Worker(new URL('./crowds/bystander-thread.js', import.meta.url), {
    workerData: stage,
  });
  closers.push(() => bystander.terminate());
  await once(bystander, 'message');
  const timed = once(bystander, 'message');
  const crowded = async () => {
    const disperse = await crowd.gather({ ...stage, connect });
    closers.push(disperse);
    // A name that is nobody's is never remembered, so this login waits behind every hash that is still wanted.
    const startMs = performance.now();
    const refusal = await connectOver(stage, { username: 'newcomer', password: 'wrong' }).catch(
      (error) => error,
    );
    if (refusal.code !== 'invalidCredentials') throw refusal;
    const loginMs = performance.now() - startMs;
    await sleep(Math.max(0, STAY_MS - loginMs));
    await closers.splice(closers.indexOf(disperse), 1)[0]();
    bystander.postMessage('done');
    return loginMs;
  };
  const [[timesMs], loginMs] = await Promise.all([timed, crowded()]);
  const p99Ms = timesMs.sort((first, second) => first - second)[Math.floor(timesMs.length * 0.99)];
  return { p99Ms, loginMs, peakBytes: peakResidentBytes(server.pid) };
}

async function run(crowd, way) {
  const place = { directory: await mkdtemp(join(tmpdir(), 'galgo-crowds-')), port: await freePort() };
  const port = way === 'tcp' || way === 'tls' ? place.port : await freePort();
  const [command, ...args] = [...limitPrefix(crowd), process.execPath, GALGO_PATH, 'serve'];
  const env = {
    ...settingsFor(crowd, way, port, place.port),
    GALGO_SYSTEM_PATH: join(place.directory, 'data'),
    GALGO_ROOT_USERNAME: ROOT.username,
    GALGO_ROOT_PASSWORD: ROOT.password,
  };
  const closers = [];
  const ended = new AbortController();
  try {
    const server = await startServer({ command, args, env }, place);
    closers.push(() => server.stop());
    const signal = AbortSignal.any([interrupted, ended.signal]);
    const limit = sleep(values['limit-seconds'] * 1000, undefined, { signal }).then(() => {
      throw new Error(`not done within ${values['limit-seconds']} s`);
    });
    return await Promise.race([measure(crowd, { way, port }, server, closers), limit]);
  } finally {
    ended.abort();
    await Promise.allSettled(closers.map(async (close) => close()));
    await rm(place.directory, { recursive: true, force: true });
  }
}

const rows = [];
for (const [name, crowd] of Object.entries(CROWDS).filter(([name]) => name.includes(values.crowd))) {
  for (const way of crowd.ways.filter((each) => each === (values.way ?? each))) {
    if (interrupted.aborted) break;
    const title = [`${crowd.count} ${name}`, way];
    if (way === 'quic' && !existsSync(QUIC_ADDON_PATH)) {
      rows.push([...title, '–', '–', '–', '–', 'skipped: run npm run build:quic']);
      continue;
    }
    const bound = boundBytes({
      ...crowd,
      shardCount: 2,
      way,
      connectionCount: crowd.maxConnections ?? crowd.count,
    });
    const cells = await run(crowd, way).then(
      ({ p99Ms, loginMs, peakBytes }) => {
        const misses = [p99Ms >= MAX_P99_MS && 'slow', peakBytes > bound && 'too large'].filter(Boolean);
        return [...[p99Ms, loginMs, peakBytes / MIB, bound / MIB].map(round), misses.join(', ') || 'met'];
      },
      (error) => ['–', '–', '–', round(bound / MIB), `failed: ${error.message}`],
    );
    if (cells.at(-1) !== 'met') process.exitCode = 1;
    rows.push([...title, ...cells]);
    console.error(rows.at(-1).join('  '));
  }
}
if (rows.length === 0) {
  console.error(`No crowd matches. --crowd takes a part of: ${Object.keys(CROWDS).join('; ')}.`);
  process.exit(1);
}
console.log(
  markdownTable(['Crowd', 'Way', 'p99, ms', 'A login, ms', 'Peak MiB', 'Bound MiB', 'Targets'], rows),
);
