import { execFile, spawnSync } from 'node:child_process';
import { promisify } from 'node:util';
import * as platformatic from '@platformatic/kafka';
import kafkajs from 'kafkajs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { parseAddress } from '../../dist/config/index.js';
import { startBroker } from '../../dist/index.js';
import { GALGO_BIN, ROOT } from '../support/broker.js';
import { skipWithout } from '../support/programs.js';
import { skipPython } from '../support/python.js';
import { scratchDirectory } from '../support/scratch.js';
import { makeCertificates } from '../transports/support.js';
import { CLIENTS_PY, pythonWithKafka } from './python.js';
import { HOMES, startKafkaBroker } from './support.js';

const KEYS = Object.keys(HOMES);
const VALUES = ['first', 'second'];
/** Each round sends every key, and a new member of one group reads them. */
const ROUNDS = VALUES.map((value) => KEYS.map((key) => [key, HOMES[key], value]).sort());
const GUARDED = { kafka: { anonymous_user: 'none', default_partitions: 12 } };

async function twice(round) {
  const rounds = [];
  for (const value of VALUES) rounds.push((await round(value)).sort());
  return rounds;
}

function run(program, args, input, env = process.env) {
  const running = promisify(execFile)(program, args, { timeout: 50_000, env });
  running.child.stdin.end(input);
  return running.then(({ stdout }) => stdout);
}

const skipKcat = skipWithout(spawnSync('kcat', ['-V']).status === 0, 'kcat', 'the tests of kcat');

describe.skipIf(skipKcat)('kcat', () => {
  const configs = (all) => Object.entries(all).flatMap(([key, value]) => ['-X', `${key}=${value}`]);

  test('logs in by SCRAM over TLS, sends, and resumes in a group', async () => {
    const certs = await makeCertificates();
    const { kafkaAddress } = await startKafkaBroker({
      kafka: { ...GUARDED.kafka, tls: true },
      tls: certs.settings,
    });
    const login = configs({
      'security.protocol': 'sasl_ssl',
      'ssl.ca.location': certs.caFile,
      'sasl.mechanism': 'SCRAM-SHA-512',
      'sasl.username': 'iggy',
      'sasl.password': 'iggy',
    });
    const kcat = (args, input) => run('kcat', ['-b', kafkaAddress, ...login, ...args], input);
    const rounds = await twice(async (value) => {
      await kcat(
        ['-P', '-t', 't', '-K:', '-X', 'partitioner=murmur2_random'],
        KEYS.map((key) => `${key}:${value}\n`).join(''),
      );
      const member = configs({ 'auto.offset.reset': 'earliest', 'fetch.wait.max.ms': 50 });
      const printed = await kcat([...member, '-e', '-f', '["%k",%p,"%s"]\n', '-G', 'g', 't']);
      return printed
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line));
    });
    expect(rounds).toEqual(ROUNDS);
  });

  test('sends a message that `galgo message poll` reads', async () => {
    const { kafkaAddress, address } = await startKafkaBroker();
    await run('kcat', ['-b', kafkaAddress, '-P', '-t', 'greetings'], 'hello from Kafka\n');
    const poll = [
      '--tcp-server-address',
      address,
      '-u',
      'iggy',
      '-p',
      'iggy',
      'message',
      'poll',
      '--first',
      'kafka',
      'greetings',
      '0',
    ];
    expect(
      await run(process.execPath, [GALGO_BIN, ...poll], '', { GALGO_HOME: scratchDirectory() }),
    ).toContain('hello from Kafka');
  });
});

describe.skipIf(skipPython)('Python', () => {
  async function runScenario(name, settings) {
    const [python, { kafkaAddress }] = await Promise.all([pythonWithKafka(), startKafkaBroker(settings)]);
    return JSON.parse(await python.run(CLIENTS_PY, name, kafkaAddress));
  }

  test.each(['confluent-kafka', 'kafka-python'])(
    '%s logs in by SCRAM, sends, and resumes in a group',
    async (name) => {
      expect(await runScenario(name, GUARDED)).toEqual(ROUNDS);
    },
  );

  test('a cooperative member gives up only what moves', async () => {
    expect(await runScenario('cooperative', { kafka: { default_partitions: 12 } })).toEqual([12, -6, 6]);
  });

  test('librdkafka is refused transactions with a reason', async () => {
    expect(await runScenario('transaction')).toContain('Galgo has no transactions');
  });
});

test('kafkajs logs in to a broker inside the program, sends, resumes in a group, and administers', async () => {
  const broker = await startBroker({ root: ROOT, kafka: { enabled: true } });
  onTestFinished(() => broker.close());
  const kafka = new kafkajs.Kafka({
    brokers: [broker.kafkaAddress],
    sasl: { mechanism: 'scram-sha-256', ...ROOT },
    logLevel: kafkajs.logLevel.NOTHING,
  });
  const admin = kafka.admin();
  const producer = kafka.producer({ createPartitioner: kafkajs.Partitioners.DefaultPartitioner });
  await Promise.all([admin.connect(), producer.connect()]);
  await admin.createTopics({ topics: [{ topic: 't', numPartitions: 12 }] });
  const rounds = await twice(async (value) => {
    await producer.send({ topic: 't', messages: KEYS.map((key) => ({ key, value })) });
    const consumer = kafka.consumer({ groupId: 'g', maxWaitTimeInMs: 50 });
    const read = [];
    await consumer.connect();
    await consumer.subscribe({ topic: 't', fromBeginning: true });
    await consumer.run({
      eachMessage: async ({ partition, message }) =>
        void read.push([`${message.key}`, partition, `${message.value}`]),
    });
    await expect.poll(() => read.length, { timeout: 30_000 }).toBe(KEYS.length);
    expect((await admin.describeGroups(['g'])).groups).toMatchObject([
      { state: 'Stable', members: [{ clientId: 'kafkajs' }] },
    ]);
    await consumer.disconnect();
    return read;
  });
  expect(rounds).toEqual(ROUNDS);
  expect(await admin.describeCluster()).toMatchObject({
    brokers: [{ nodeId: 1, ...parseAddress(broker.kafkaAddress) }],
    controller: 1,
  });
  await admin.deleteGroups(['g']);
  expect((await admin.listGroups()).groups).toEqual([]);
  await Promise.all([admin.disconnect(), producer.disconnect()]);
});

test('@platformatic/kafka logs in, sends, and resumes in a group', async () => {
  const { kafkaAddress } = await startKafkaBroker(GUARDED);
  const options = {
    clientId: 'test',
    bootstrapBrokers: [kafkaAddress],
    sasl: { mechanism: 'PLAIN', ...ROOT },
    autocreateTopics: true,
  };
  const producer = new platformatic.Producer({ ...options, serializers: platformatic.stringSerializers });
  const rounds = await twice(async (value) => {
    await producer.send({ messages: KEYS.map((key) => ({ topic: 't', key, value, partition: HOMES[key] })) });
    const consumer = new platformatic.Consumer({
      ...options,
      groupId: 'g',
      deserializers: platformatic.stringDeserializers,
    });
    const stream = await consumer.consume({
      topics: ['t'],
      mode: 'committed',
      fallbackMode: 'earliest',
      autocommit: false,
      maxWaitTime: 50,
    });
    const read = [];
    for await (const message of stream) {
      await message.commit();
      if (read.push([message.key, message.partition, message.value]) === KEYS.length) break;
    }
    await consumer.close(true);
    return read;
  });
  await producer.close();
  expect(rounds).toEqual(ROUNDS);
});
