/** Resident memory while 20 times the budget is written, and then beside 1,000 stalled clients. Linux only. */
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Batch, Connection } from '../dist/client/index.js';
import { CONTENDERS, GALGO_PATH } from './peers/contenders.js';
import { freePort, HOST, startServer } from './peers/processes.js';
import { markdownTable, round } from './peers/summary.js';

const BUDGET_BYTES = 256 << 20;
const STALLED_COUNT = 1000;
const TOPIC = { stream: 's', topic: 't' };
const batch = Batch.of(Array(1000).fill(Buffer.alloc(1000, 'x')));

// The stalled clients speak Iggy 0.8, as Galgo's own client would read its replies.
const u32 = (value) => Buffer.from(Uint32Array.of(value).buffer);
const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const frame = (code, body, length = body.length) => bytes(u32(4 + length), u32(code), body);
const LOGIN = frame(38, bytes([4], 'iggy', [4], 'iggy', u32(0), u32(0)));
const pollAll = (partitionId) =>
  frame(
    100,
    bytes(
      [1, 1, 4],
      u32(1),
      [2, 1],
      's',
      [2, 1],
      't',
      [1],
      u32(partitionId),
      [3],
      u32(0),
      u32(0),
      u32(2 ** 32 - 1),
      [0],
    ),
  );
/** Half ask for everything and never read; half announce 32 MiB and send 64 KiB of it. */
const stall = (index) =>
  index % 2 === 0
    ? bytes(...Array(200).fill(pollAll((index / 2) % 8)))
    : frame(101, Buffer.alloc(1 << 16), 32 << 20);

const place = { directory: await mkdtemp(join(tmpdir(), 'galgo-memory-')), port: await freePort() };
const launch = CONTENDERS.galgo.launch(GALGO_PATH, {}, place);
const settings = {
  GALGO_SYSTEM_MEMORY_BUDGET: String(BUDGET_BYTES),
  GALGO_SHARDS_COUNT: '2',
  GALGO_STORAGE_SEGMENT_SIZE: '16 MiB',
};
const sockets = [];
const rows = [];
let server;
try {
  server = await startServer({ ...launch, env: { ...launch.env, ...settings } }, place);
  const note = (when, slowestMs) => {
    const status = readFileSync(`/proc/${server.pid}/status`, 'utf8');
    const mebibytes = ['VmRSS', 'VmHWM'].map((key) =>
      round(new RegExp(`${key}:\\s*(\\d+)`).exec(status)[1] / 1024),
    );
    rows.push([when, ...mebibytes, round(slowestMs)]);
  };
  const client = await Connection.open(`galgo://iggy:iggy@${HOST}:${place.port}`);
  await client.createStream(TOPIC.stream);
  await client.createTopic(TOPIC.stream, TOPIC.topic, { partitionCount: 8 });
  /** Sends a megabyte and reads it back until `isDone`, and returns the slowest time. */
  const serve = async (isDone) => {
    let slowestMs = 0;
    for (let sentBytes = 0; !isDone(sentBytes); sentBytes += batch.bytes.length) {
      const startMs = performance.now();
      const { partitionId, firstOffset } = await client.send(TOPIC, batch);
      const polled = await client.poll({ ...TOPIC, partitionId, from: { offset: firstOffset } });
      if (polled.count === 0) throw new Error('A poll came back empty.');
      polled.release();
      slowestMs = Math.max(slowestMs, performance.now() - startMs);
    }
    return slowestMs;
  };

  note('At the start');
  for (const times of [10, 20])
    note(`${times} times the budget written`, await serve((sent) => sent >= 10 * BUDGET_BYTES));
  for (let index = 0; index < STALLED_COUNT; index++) {
    const socket = connect(place.port, HOST).on('error', () => {});
    sockets.push(socket);
    socket.write(LOGIN);
    const [reply] = await once(socket, 'data');
    if (reply.readUInt32LE(0) !== 0) throw new Error('A login was refused.');
    socket.pause();
  }
  for (const [index, socket] of sockets.entries()) socket.write(stall(index));
  await sleep(100);
  for (const seconds of [5, 10, 15]) {
    const untilMs = performance.now() + 5000;
    note(
      `${seconds} s with ${STALLED_COUNT} stalled clients`,
      await serve(() => performance.now() > untilMs),
    );
  }
  await client.close();
} finally {
  for (const socket of sockets) socket.destroy();
  await server?.stop();
  await rm(place.directory, { recursive: true, force: true });
  console.log(markdownTable(['When', 'Resident MiB', 'Peak MiB', 'Slowest send and poll, ms'], rows));
}
