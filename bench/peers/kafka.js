/** Apache Kafka as a contender, and Kafka's two load tools as drivers of either broker. */
import { randomBytes, randomUUID } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Kafka, logLevel } from 'kafkajs';
import { messageCount } from './loads.js';
import { HOST, runTool } from './processes.js';

const PRODUCER = ['acks=all', 'enable.idempotence=true', 'batch.size=65536', 'linger.ms=5'];
/** Those of Kafka's own start script. */
const SERVER_JVM = ['-Xms1G', '-Xmx1G', '-XX:+UseG1GC', '-XX:MaxGCPauseMillis=20'];

const QUEUE_MESSAGES = 20_000;

const classPath = (jars) => ['-cp', join(jars, '*')];

async function withAdmin(port, use) {
  const settings = { brokers: [`${HOST}:${port}`], logLevel: logLevel.NOTHING, retry: { retries: 0 } };
  const admin = new Kafka(settings).admin();
  try {
    await admin.connect();
    return await use(admin);
  } finally {
    await admin.disconnect();
  }
}

/** Kafka accepts connections some time before it answers. */
export function listsBrokers(port, count) {
  return withAdmin(port, (admin) => admin.describeCluster()).then(
    ({ brokers }) => brokers.length >= count,
    () => false,
  );
}

/** The launches of a KRaft cluster, formatted. Each node is a broker and a controller. */
export async function kafkaLaunches(jars, nodes) {
  const clusterId = `A${randomBytes(16).toString('base64url').slice(1, 21)}A`;
  const voters = nodes.map(({ peerPort }, id) => `${id}@${HOST}:${peerPort}`);
  return Promise.all(
    nodes.map(async ({ directory, port, peerPort }, id) => {
      const path = join(directory, 'server.properties');
      const settings = [
        `node.id=${id}`,
        'process.roles=broker,controller',
        `controller.quorum.voters=${voters}`,
        'controller.listener.names=CONTROLLER',
        `listeners=PLAINTEXT://${HOST}:${port},CONTROLLER://${HOST}:${peerPort}`,
        `log.dirs=${join(directory, 'data')}`,
        `offsets.topic.replication.factor=${nodes.length}`,
        `min.insync.replicas=${Math.floor(nodes.length / 2) + 1}`,
        'group.initial.rebalance.delay.ms=0',
      ];
      writeFileSync(path, settings.join('\n'));
      const format = ['kafka.tools.StorageTool', 'format', '--cluster-id', clusterId, '--config', path];
      await runTool('java', [...classPath(jars), ...format]);
      return { command: 'java', args: [...SERVER_JVM, ...classPath(jars), 'kafka.Kafka', path] };
    }),
  );
}

/** A write makes a topic with a partition for each of the load's clients, which the next read takes from its start. */
export async function topicFor(direction, load, place) {
  if (direction === 'read') return place.kafkaTopic;
  const topic = `load-${randomUUID()}`;
  const topics = [{ topic, numPartitions: load.clients, replicationFactor: place.copies ?? 1 }];
  await withAdmin(place.kafkaPort, (admin) => admin.createTopics({ topics, waitForLeaders: false }));
  place.kafkaTopic = topic;
  return topic;
}

/** Kafka's `ProducerPerformance` and `ConsumerPerformance`, as one client each. The second tells no latency. */
export async function driveKafkaTools(jars, direction, load, place, onStart) {
  const messages = messageCount(load, direction);
  const topic = await topicFor(direction, load, place);
  const run = (tool, ...args) =>
    runTool('java', [
      ...['-Xmx512M', ...classPath(jars), `org.apache.kafka.tools.${tool}`],
      ...['--bootstrap-server', `${HOST}:${place.kafkaPort}`, '--topic', topic, '--num-records', messages],
      ...args,
    ]);
  onStart();
  if (direction === 'write') {
    const settings = ['--record-size', load.messageBytes, '--throughput', -1, '--command-property'];
    const output = await run('ProducerPerformance', ...settings, ...PRODUCER);
    const [, sent, rate, p99Ms] = /(\d+) records sent, ([\d.]+) records\/sec.* (\d+) ms 99th/.exec(output);
    return [{ messages: Number(sent), seconds: sent / rate, p99Ms: Number(p99Ms) }];
  }
  const cells = (await run('ConsumerPerformance', '--timeout', 30_000)).trim().split('\n').at(-1).split(',');
  // The time of fetching, without that of joining the group.
  return [{ messages: Number(cells[4]), seconds: cells[7] / 1000, p99Ms: Number.NaN }];
}

/** librdkafka's `rdkafka_performance`, as one client. */
export async function driveLibrdkafka(tool, direction, load, place, onStart) {
  const messages = messageCount(load, direction);
  const topic = await topicFor(direction, load, place);
  const common = ['-b', `${HOST}:${place.kafkaPort}`, '-t', topic, '-c', messages];
  const options = (settings) => settings.flatMap((setting) => ['-X', setting]);
  onStart();
  if (direction === 'read') {
    const partitions = Array.from({ length: load.clients }, (_, id) => ['-p', id]).flat();
    // By default it pauses for a second whenever its queue is full, which would be all that is measured.
    const settings = options(['fetch.queue.backoff.ms=1', 'fetch.wait.max.ms=10']);
    const output = await runTool(tool, ['-C', ...common, ...partitions, '-o', 'beginning', ...settings]);
    const [, read, ms] = [...output.matchAll(/(\d+) messages \(\d+ bytes\) consumed in (\d+)ms/g)].at(-1);
    return [{ messages: Number(read), seconds: ms / 1000, p99Ms: Number.NaN }];
  }
  const path = join(place.directory, 'latencies');
  // Its clock stops when the last message is queued, so the queue is kept short.
  const settings = options([...PRODUCER, `queue.buffering.max.messages=${QUEUE_MESSAGES}`]);
  const output = await runTool(tool, [
    '-P',
    ...common,
    '-s',
    load.messageBytes,
    '-l',
    '-A',
    path,
    ...settings,
  ]);
  const [, delivered, ms] = [...output.matchAll(/(\d+) delivered \(.*?\) in (\d+)ms/g)].at(-1);
  const all = Float64Array.from(readFileSync(path, 'latin1').trim().split('\n'));
  // The first queueful waits half a second for the client to ask for its producer id.
  const micros = all.subarray(Math.min(QUEUE_MESSAGES, all.length - 1)).sort();
  rmSync(path);
  const p99Ms = micros[Math.floor(micros.length * 0.99)] / 1000;
  return [{ messages: Number(delivered), seconds: ms / 1000, p99Ms }];
}
