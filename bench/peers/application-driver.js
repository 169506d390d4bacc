/** Drives a Galgo as a program would: by the SDK's idempotent producer and committing group, with their defaults. */
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { build } from 'hdr-histogram-js';
import { connect } from '../../dist/client/index.js';
import { HOST } from './processes.js';

const NEIGHBOUR = { batchMessages: 500, messageBytes: 500, intervalMs: 25, partitionCount: 2 };

const open = (port) => connect({ host: HOST, port, username: 'iggy', password: 'iggy' });

/** JSON that compresses as real records do: the names repeat and the values do not. */
function orders(count, bytes) {
  return Array.from({ length: count }, () => {
    let text = '';
    while (text.length < bytes) {
      const order = {
        id: randomUUID().slice(0, 13),
        status: 'shipped',
        cents: Math.floor(Math.random() * 1e5),
      };
      text += JSON.stringify(order);
    }
    return Buffer.from(text.slice(0, bytes));
  });
}

async function timed(work) {
  const latencies = build({ numberOfSignificantValueDigits: 3 });
  const startMs = performance.now();
  const messages = await work((sinceMs) => latencies.recordValue((performance.now() - sinceMs) * 1000));
  const seconds = (performance.now() - startMs) / 1000;
  const p99Ms = latencies.totalCount > 0 ? latencies.getValueAtPercentile(99) / 1000 : Number.NaN;
  return { messages, seconds, p99Ms, startMs };
}

function produce(producer, { batches, batchMessages }, payloads) {
  return timed(async (recordSince) => {
    for (let batch = 0, next = 0; batch < batches; batch++) {
      const startMs = performance.now();
      for (let left = batchMessages; left > 0; left--) producer.write(payloads[next++ % payloads.length]);
      await producer.flush();
      recordSince(startMs);
    }
    return batches * batchMessages;
  });
}

/** A consumer reads ahead, so a read has no latency of its own. */
async function consume(consumers, expected) {
  let left = expected;
  const results = await Promise.all(
    consumers.map((consumer) =>
      timed(async () => {
        let messages = 0;
        await consumer.run(() => {
          messages += 1;
          if (--left === 0) for (const member of consumers) member.stop();
        });
        return messages;
      }),
    ),
  );
  assert.equal(left, 0, 'The group read some messages twice.');
  return results;
}

/** `place.topic` is that of the last write. */
export async function driveApplication(direction, load, place, onStart) {
  const clients = await Promise.all(Array.from({ length: load.clients }, () => open(place.port)));
  try {
    if (direction === 'read') {
      const options = { ...place.topic, group: 'load' };
      const consumers = await Promise.all(clients.map((client) => client.consumer(options)));
      onStart();
      return await consume(consumers, load.clients * load.batches * load.batchMessages);
    }
    place.topic = { stream: randomUUID(), topic: 'load' };
    const create = topicOptions(load.partitions, load.compressed ? 'gzip' : 'none');
    const producers = [];
    for (const client of clients) producers.push(await client.producer({ ...place.topic, create }));
    const payloads = orders(10_000, load.messageBytes);
    onStart();
    return await Promise.all(producers.map((producer) => produce(producer, load, payloads)));
  } finally {
    await Promise.all(clients.map((client) => client.close()));
  }
}

function topicOptions(partitionCount, compression) {
  return { partitionCount, options: { compression_algorithm: compression } };
}

/** Another program, which writes 10 MB a second to a topic of its own, with a partition on each of two shards. */
export async function startNeighbour(compression, { port }) {
  const thread = new Worker(new URL(import.meta.url), { workerData: { neighbour: { compression, port } } });
  await once(thread, 'message');
  const ended = once(thread, 'exit');
  ended.catch(() => {});
  return {
    async stop() {
      await thread.terminate();
      await ended;
    },
  };
}

if (!isMainThread && workerData?.neighbour) {
  const { compression, port } = workerData.neighbour;
  const { batchMessages, messageBytes, intervalMs, partitionCount } = NEIGHBOUR;
  const create = topicOptions(partitionCount, compression);
  const producer = await (await open(port)).producer({ stream: 'neighbour', topic: 'load', create });
  const payloads = orders(batchMessages, messageBytes);
  parentPort.postMessage('ready');
  for (let dueMs = performance.now(); ; dueMs += intervalMs) {
    await sleep(Math.max(0, dueMs - performance.now()));
    for (const payload of payloads) producer.write(payload);
    await producer.flush();
  }
}
