/** Drives a Galgo with the actors of this checkout's `galgo bench`, so that two builds compare with no other tool. */
import { randomUUID } from 'node:crypto';
import { runPhase } from '../../dist/bench/phase.js';
import { consumersOf, groupName, makePlan, producersOf } from '../../dist/bench/plan.js';
import { actorPool, verify } from '../../dist/bench/run.js';
import { Connection } from '../../dist/client/index.js';
import { parseSize } from '../../dist/config/quantities.js';
import { driveApplication } from './application-driver.js';
import { HOST, interrupted } from './processes.js';

/** One for the whole run, so that every contender meets the same compiled client. */
let pool;

const SCENARIOS = {
  write: { pinned: 'pinned-producer', balanced: 'balanced-producer' },
  read: { pinned: 'pinned-consumer', balanced: 'balanced-consumer-group' },
  tail: { pinned: 'pinned-producer-and-consumer' },
};

function planOf(direction, load) {
  return makePlan(SCENARIOS[direction][load.partitions ? 'balanced' : 'pinned'], {
    producers: load.clients,
    consumers: load.readers ?? load.clients,
    streams: load.readers && load.clients,
    partitions: load.partitions,
    messageSize: load.messageBytes,
    messagesPerBatch: load.batchMessages,
    messageBatches: load.batches,
    rateLimit: load.rateLimit && parseSize(load.rateLimit),
    durability: load.persisted ? 'persisted' : 'replicated',
  });
}

async function createTopics(admin, { streams, partitions, durability }, replicationFactor) {
  const topics = [];
  for (let index = 0; index < streams; index++) {
    const { id: stream } = await admin.createStream(randomUUID());
    const options = { partitionCount: partitions, replicationFactor, options: { durability } };
    topics.push({ stream, topic: (await admin.createTopic(stream, 'load', options)).id });
  }
  return topics;
}

/** `place.sdk` keeps the server's login and its last write, which a read takes from the start and checks. */
export async function driveSdk(_tool, direction, load, place, onStart) {
  if (load.isApplication) return driveApplication(direction, load, place, onStart);
  const { port, transport = 'tcp' } = place;
  const route = {
    host: HOST,
    port,
    transport: transport === 'tls' ? 'tcp' : transport,
    tls: (transport === 'tls' || transport === 'quic') && { verify: false },
  };
  const isWrite = direction !== 'read';
  const plan = planOf(direction, load);
  const admin = await Connection.open({
    ...route,
    ...(place.sdk?.login ?? { username: 'iggy', password: 'iggy' }),
  });
  try {
    place.sdk ??= { login: { token: await admin.createToken('peers') } };
    if (isWrite)
      Object.assign(place.sdk, { topics: await createTopics(admin, plan, place.copies), written: [] });
    const { login, topics, written } = place.sdk;
    const groups =
      isWrite || !load.partitions ? [] : topics.map(({ stream, topic }) => [stream, topic, groupName(0)]);
    for (const group of groups) await admin.createGroup(...group);
    pool ??= actorPool();
    const actors = [
      ...(isWrite ? producersOf(plan) : []),
      ...(direction === 'write' ? [] : consumersOf(plan)),
    ];
    const result = await runPhase(
      { plan, topics, pool, connection: { ...route, ...login }, signal: interrupted },
      { actors, pacedRole: actors[0].role, earlier: written, onStart, onProgress() {} },
    );
    if (direction === 'write') place.sdk.written = result.actors;
    else verify([...written, ...result.actors]);
    for (const group of groups) await admin.deleteGroup(...group);
    const { messages, seconds, latencyMs } = result.roles.at(-1);
    return [{ messages, seconds, p99Ms: latencyMs.p99, startMs: 0 }];
  } finally {
    await admin.close();
  }
}
