import { once } from 'node:events';
import { connect as connectTcp } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { onTestFinished } from 'vitest';
import { Connection } from '../../dist/client/index.js';
import { ApiVersions, Metadata, SaslAuthenticate, SaslHandshake } from '../../dist/kafka/wire/broker-apis.js';
import { string } from '../../dist/kafka/wire/fields.js';
import { KafkaReader } from '../../dist/kafka/wire/reader.js';
import { CreateTopics } from '../../dist/kafka/wire/topic-apis.js';
import { KafkaWriter } from '../../dist/kafka/wire/writer.js';
import { ROOT, startTestBroker } from '../support/broker.js';

/** Kafka's listener on a free port, where clients that do not log in are root. */
export const KAFKA = { enabled: true, address: '127.0.0.1:0', anonymous_user: ROOT.username };
/** The same for `spawnBroker`. */
export const KAFKA_ENV = {
  GALGO_KAFKA_ENABLED: 'true',
  GALGO_KAFKA_ADDRESS: KAFKA.address,
  GALGO_KAFKA_ANONYMOUS_USER: ROOT.username,
};

export async function startKafkaBroker(settings = {}) {
  const broker = await startTestBroker({ ...settings, kafka: { ...KAFKA, ...settings.kafka } });
  return { ...broker, kafkaAddress: `${broker.kafka.host}:${broker.kafka.port}` };
}

/** Of a broker that `spawnBroker` started. */
export const kafkaAddressOf = ({ logs }) => logs.find(({ msg }) => msg === 'Galgo is ready').kafka;

/** A field that is left out is its default, zero or null. Records are given as a list of buffers. */
export function encodeRequest(api, request, version = api.versions[1], correlationId = 1) {
  const writer = new KafkaWriter();
  writer.int(api.key, 2);
  writer.int(version, 2);
  writer.int(correlationId, 4);
  string.write(writer, 'test');
  writer.version = version;
  writer.isFlexible = version >= api.flexibleFrom;
  writer.noTags();
  api.request.write(writer, request);
  return Buffer.concat(writer.finish());
}

/** Records are spans of the reply's `frame`. It throws unless the layout takes exactly the frame. */
export function decodeReply(api, frame, version = api.versions[1]) {
  const reader = new KafkaReader(frame, 8, frame.length);
  reader.version = version;
  reader.isFlexible = version >= api.flexibleFrom;
  if (api !== ApiVersions) reader.skipTags();
  const reply = api.reply.read(reader);
  if (reader.fault || reader.at !== frame.length)
    throw new Error(`${api.name} ${version}: ${reader.fault ?? 'Bytes are left.'}`);
  return Object.defineProperty(reply, 'frame', { value: frame });
}

/** A connection that sends exactly what it is told to. It ends with the test. */
export async function connectKafka(address, { tls } = {}) {
  const [host, port] = address.split(':');
  const socket = tls ? connectTls({ host, port: Number(port), ...tls }) : connectTcp(Number(port), host);
  onTestFinished(() => void socket.destroy());
  await once(socket.setNoDelay(), tls ? 'secureConnect' : 'connect');
  const waiting = [];
  let unread = Buffer.alloc(0);
  let lastId = 0;
  socket.on('error', () => {});
  socket.on('data', (chunk) => {
    unread = Buffer.concat([unread, chunk]);
    while (unread.length >= 4 && unread.length >= 4 + unread.readInt32BE()) {
      const frame = unread.subarray(0, 4 + unread.readInt32BE());
      unread = unread.subarray(frame.length);
      waiting.shift().resolve(frame);
    }
  });
  const closed = new Promise((resolve) => socket.on('close', resolve));
  closed.then(() => {
    for (const { reject } of waiting.splice(0)) reject(new Error('The connection has closed.'));
  });

  /** Resolves to the next frame that comes. */
  const exchange = (bytes) =>
    new Promise((resolve, reject) => {
      if (socket.destroyed) throw new Error('The connection has closed.');
      waiting.push({ resolve, reject });
      socket.write(bytes);
    });

  const ask = async (api, request = {}, version = api.versions[1]) => {
    const id = ++lastId;
    const frame = await exchange(encodeRequest(api, request, version, id));
    if (frame.readInt32BE(4) !== id)
      throw new Error(`The reply to ${frame.readInt32BE(4)} came in place of ${id}.`);
    return decodeReply(api, frame, version);
  };

  return {
    socket,
    closed,
    exchange,
    ask,
    /** For a request that gets no reply. */
    tell: (api, request, version = api.versions[1]) =>
      socket.write(encodeRequest(api, request, version, ++lastId)),
    async logIn(username, password) {
      await ask(SaslHandshake, { mechanism: 'PLAIN' });
      return ask(SaslAuthenticate, { token: Buffer.from(`\0${username}\0${password}`) });
    },
    async createTopic(name, partitionCount = 1, configs = {}) {
      const entries = Object.entries(configs).map(([name, value]) => ({ name, value }));
      const { topics } = await ask(CreateTopics, {
        topics: [{ name, partitionCount, replicationFactor: -1, configs: entries }],
      });
      return topics[0];
    },
    async describeTopic(name, allowsCreation = false) {
      return (await ask(Metadata, { topics: [{ name }], allowsCreation })).topics[0];
    },
  };
}

/** Where Java's client puts these keys among 12 partitions. */
export const HOMES = { a: 4, 'user-1': 8, 'order-42': 0, hello: 9, galgo: 0 };

/** Root's connection by Galgo's own protocol. */
export async function connectGalgo({ host, port }, login = ROOT) {
  const connection = await Connection.open({ host, port, ...login });
  onTestFinished(() => connection.close());
  return connection;
}
