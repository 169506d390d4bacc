/** What a reader pays for messages that were written through the other protocol. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { program } from 'commander';
import { connect } from '../dist/client/index.js';
import { CONTENDERS, GALGO_PATH } from './peers/contenders.js';
import { driveLibrdkafka } from './peers/kafka.js';
import { LOADS, messageCount } from './peers/loads.js';
import { count } from './peers/options.js';
import { cpuBetween, freePort, HOST } from './peers/processes.js';
import { markdownTable, ranged, round, spread } from './peers/summary.js';

const STREAM = 'kafka';

const options = program
  .description("Reads, with Galgo's SDK and with librdkafka, what each of them wrote.")
  .option('--rdkafka-performance <path>', "librdkafka's load tool", 'rdkafka_performance')
  .option('--laps <count>', 'reads of each kind, after one that warms up', count, 5)
  .parse()
  .opts();

const place = { directory: mkdtempSync(join(tmpdir(), 'galgo-bench-')), port: await freePort() };
const server = await CONTENDERS['galgo-librdkafka'].start({ galgo: GALGO_PATH }, {}, place);
const client = await connect(`galgo://iggy:iggy@${HOST}:${place.port}`);

const librdkafka = (direction, load) =>
  driveLibrdkafka(options.rdkafkaPerformance, direction, load, place, () => {});

/** Each returns its topic's name. */
const WRITERS = {
  async librdkafka(load) {
    await librdkafka('write', load);
    return place.kafkaTopic;
  },
  async SDK(load) {
    const topic = `sdk-${load.messageBytes}`;
    const producer = await client.producer({
      stream: STREAM,
      topic,
      create: { partitionCount: load.clients },
    });
    const payload = Buffer.alloc(load.messageBytes, 'x');
    for (let left = messageCount(load, 'write'); left > 0; left--)
      if (!producer.write(payload)) await producer.drained();
    await producer.close();
    return topic;
  },
};

/** Each returns its seconds. */
const READERS = {
  async librdkafka(load, topic) {
    place.kafkaTopic = topic;
    return (await librdkafka('read', load))[0].seconds;
  },
  async SDK(load, topic) {
    const startMs = performance.now();
    const readPartition = async (_, partitionId) => {
      for (let offset = 0, bytes = 0; ; ) {
        const request = { stream: STREAM, topic, partitionId, from: { offset }, count: 1000 };
        const polled = await client.poll(request);
        for (const cursor = polled.cursor(); cursor.next(); ) bytes += cursor.payloadEnd - cursor.payloadAt;
        polled.release();
        if (polled.count === 0) return bytes;
        offset = polled.nextOffset;
      }
    };
    const parts = await Promise.all(Array.from({ length: load.clients }, readPartition));
    const read = parts.reduce((sum, bytes) => sum + bytes) / load.messageBytes;
    if (read !== messageCount(load, 'read')) throw new Error(`Only ${read} messages were read.`);
    return (performance.now() - startMs) / 1000;
  },
};

async function measure(load, reader, topics) {
  const messages = messageCount(load, 'read');
  const passes = { librdkafka: [], SDK: [] };
  for (let lap = 0; lap <= options.laps; lap++) {
    for (const [writer, topic] of topics) {
      const before = server.readCpu();
      const rate = messages / (await READERS[reader](load, topic));
      const micros = (cpuBetween(before, server.readCpu()).cpuSeconds * 1e6) / messages;
      if (lap > 0) passes[writer].push({ rate, micros });
    }
  }
  const figure = (writer, name) => spread(passes[writer].map((pass) => pass[name]));
  return topics.map(([writer]) => [
    String(load.messageBytes),
    reader,
    writer,
    ranged(figure(writer, 'rate')),
    round(figure(writer, 'rate').median / figure(reader, 'rate').median),
    ranged(figure(writer, 'micros')),
  ]);
}

try {
  const lines = [];
  for (const load of [LOADS.batched, LOADS.bulk]) {
    const topics = [];
    for (const [writer, write] of Object.entries(WRITERS)) topics.push([writer, await write(load)]);
    for (const reader of Object.keys(READERS)) lines.push(...(await measure(load, reader, topics)));
  }
  console.log(
    markdownTable(['Bytes', 'Reader', 'Writer', 'Messages/s', '× its own', 'Server µs/message'], lines),
  );
} finally {
  await client.close();
  await server.stop();
  rmSync(place.directory, { recursive: true, force: true });
}
