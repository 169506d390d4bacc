import { spawn } from 'node:child_process';
import { createHash, createHmac, pbkdf2Sync } from 'node:crypto';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { expect, onTestFinished, test } from 'vitest';
import { issue } from '../../dist/core/certs/directory.js';
import { Metadata, SaslAuthenticate, SaslHandshake } from '../../dist/kafka/wire/broker-apis.js';
import { ErrorCode } from '../../dist/kafka/wire/errors.js';
import { encodeBareToken } from '../../dist/kafka/wire/frames.js';
import { DeleteTopics, DescribeConfigs } from '../../dist/kafka/wire/topic-apis.js';
import { GALGO_BIN, ROOT, startTestBroker, TCP_ONLY } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { holding, inDays, makeCertificates } from '../transports/support.js';
import { connectGalgo, connectKafka, startKafkaBroker } from './support.js';

const FAILED = ErrorCode.saslAuthenticationFailed;
const FORBIDDEN = ErrorCode.topicAuthorizationFailed;
const namesIn = ({ topics }) => topics.map(({ name }) => name);

async function start(settings = {}) {
  const broker = await startKafkaBroker({
    ...settings,
    kafka: { anonymous_user: 'none', ...settings.kafka },
  });
  return {
    broker,
    root: await connectGalgo(broker),
    connect: (options) => connectKafka(broker.kafkaAddress, options),
  };
}

async function scram(kafka, name, password, spoil = (nonce) => nonce) {
  const say = (text) => kafka.ask(SaslAuthenticate, { token: Buffer.from(text) });
  await kafka.ask(SaslHandshake, { mechanism: 'SCRAM-SHA-256' });
  const first = `n=${name},r=abc`;
  const challenge = `${Buffer.from((await say(`n,,${first}`)).token)}`;
  const [nonce, salt, iterations] = challenge.split(',').map((part) => part.slice(2));
  const hmac = (key, text) => createHmac('sha256', key).update(text).digest();
  const clientKey = hmac(
    pbkdf2Sync(password, Buffer.from(salt, 'base64'), Number(iterations), 32, 'sha256'),
    'Client Key',
  );
  const final = `c=biws,r=${spoil(nonce)}`;
  const signature = hmac(createHash('sha256').update(clientKey).digest(), `${first},${challenge},${final}`);
  return {
    salt,
    ...(await say(`${final},p=${clientKey.map((byte, at) => byte ^ signature[at]).toString('base64')}`)),
  };
}

test('PLAIN takes a password or a token of that user, and a failure ends the connection', async () => {
  const { root, connect, broker } = await start();
  await root.createUser({ username: 'ann', password: 'secret' });
  const token = await root.createToken('kafka');
  const outcome = async (...login) => (await (await connect()).logIn(...login)).errorCode;
  expect([await outcome('ann', 'secret'), await outcome('iggy', token), await outcome('ann', token)]).toEqual(
    [0, 0, FAILED],
  );
  const wrong = await connect();
  expect(await wrong.logIn('ann', 'wrong')).toMatchObject({
    errorCode: FAILED,
    errorMessage: expect.stringContaining('password is wrong'),
  });
  await wrong.closed;
  await expect((await connect()).ask(Metadata)).rejects.toThrow('closed');
  expect(broker.logs.at(-1).msg).toContain('set kafka.anonymous_user');

  const old = await connect();
  await old.ask(SaslHandshake, { mechanism: 'PLAIN' }, 0);
  expect(await old.exchange(Buffer.concat(encodeBareToken(Buffer.from('\0ann\0secret'))))).toEqual(
    Buffer.alloc(4),
  );
  expect((await old.ask(SaslHandshake, { mechanism: 'PLAIN' })).errorCode).toBe(ErrorCode.illegalSaslState);
  expect((await old.ask(Metadata)).brokers).toHaveLength(1);
  expect(await (await connect()).ask(SaslHandshake, { mechanism: 'GSSAPI' })).toEqual({
    errorCode: ErrorCode.unsupportedSaslMechanism,
    mechanisms: ['PLAIN', 'SCRAM-SHA-256', 'SCRAM-SHA-512'],
  });
});

test('SCRAM works once a password has been set with Kafka on, and does not tell who exists', async () => {
  const before = await startTestBroker();
  await (await connectGalgo(before)).createUser({ username: 'a,n=n', password: 'secret' });
  await before.close();
  const { root, connect } = await start({ system: { path: before.path } });
  const attempt = async (...login) => scram(await connect(), ...login);
  const ann = 'a=2Cn=3Dn';
  expect((await attempt('iggy', 'iggy')).errorCode).toBe(0);
  const refused = { errorCode: FAILED, errorMessage: expect.stringContaining('set it again, or use PLAIN') };
  expect(await attempt(ann, 'secret')).toMatchObject(refused);
  await root.changePassword('a,n=n', 'secret', 'secret');
  expect((await attempt(ann, 'secret')).errorCode).toBe(0);
  expect(await attempt(ann, 'wrong')).toMatchObject(refused);
  expect((await attempt(ann, 'secret', (nonce) => `${nonce}0`)).errorCode).toBe(FAILED);
  expect(await attempt('nobody', 'secret')).toMatchObject({
    ...refused,
    salt: (await attempt('nobody', 'other')).salt,
  });
  await root.updateUser('a,n=n', { status: 'inactive' });
  expect(await attempt(ann, 'secret')).toMatchObject(refused);
});

test('rights hold on every request, and an ended login ends its connection and does not become anonymous', async () => {
  const { root, connect } = await start({ kafka: { anonymous_user: 'iggy' } });
  const { id: streamId } = await root.createStream('shop');
  const { id: topicId } = await root.createTopic('shop', 'orders');
  await root.createTopic('shop', 'secret');
  const permissions = { streams: [{ streamId, topics: [{ topicId, pollMessages: true }] }] };
  await root.createUser({ username: 'ann', password: 'secret', permissions });
  const ann = await connect();
  await ann.logIn('ann', 'secret');
  expect(namesIn(await ann.ask(Metadata))).toEqual(['shop.orders']);
  const { topicId: secretId } = await (await connect()).describeTopic('shop.secret');
  const refusals = [
    ...(await ann.ask(Metadata, { topics: ['shop.secret', 'shop.missing', 'new'].map((name) => ({ name })) }))
      .topics,
    ...(await ann.ask(Metadata, { topics: [{ topicId: secretId }] })).topics,
    await ann.createTopic('shop.new'),
    ...(await ann.ask(DeleteTopics, { topics: [{ name: 'shop.orders' }] })).topics,
    ...(await ann.ask(DescribeConfigs, { resources: [{ resourceType: 2, resourceName: 'shop.secret' }] }))
      .resources,
  ];
  expect(refusals.map(({ errorCode }) => errorCode)).toEqual(new Array(7).fill(FORBIDDEN));
  expect(refusals[3].name).toBe(null);
  expect(await root.getStreams()).toMatchObject([{ topicCount: 2 }]);

  await root.updatePermissions('ann', undefined);
  expect((await ann.describeTopic('shop.orders')).errorCode).toBe(FORBIDDEN);
  await root.deleteUser('ann');
  await expect(ann.ask(Metadata)).rejects.toThrow('closed');
});

test('a certificate logs in, and its namespace confines even root with a password', async () => {
  const certs = await makeCertificates();
  const { root, connect } = await start({
    kafka: { tls: true, anonymous_user: 'iggy' },
    tls: certs.settings,
  });
  const showing = async (holder) =>
    connect({ tls: { ca: certs.ca, ...(await holding(await issue(certs.directory, holder, inDays(1)))) } });
  await root.createStream('shop');
  const free = await showing(ROOT);
  for (const name of ['shop.orders', 'other']) await free.createTopic(name);
  const [confined, withPassword] = [
    await showing({ ...ROOT, namespace: 'shop' }),
    await showing({ ...ROOT, namespace: 'shop' }),
  ];
  await withPassword.logIn('iggy', 'iggy');
  for (const kafka of [confined, withPassword]) {
    expect(namesIn(await kafka.ask(Metadata))).toEqual(['shop.orders']);
    expect([await kafka.describeTopic('other'), await kafka.createTopic('new')]).toMatchObject([
      { errorCode: FORBIDDEN },
      { errorCode: FORBIDDEN },
    ]);
  }
  await expect((await showing({ username: 'nobody' })).ask(Metadata)).rejects.toThrow('closed');
});

test.each([
  [['--with-default-root-credentials'], {}, true],
  [['--with-default-root-credentials'], { GALGO_KAFKA_ANONYMOUS_USER: 'none' }, false],
  [['--with-default-root-credentials'], { GALGO_ROOT_PASSWORD: 'secret' }, false],
  [[], { GALGO_ROOT_PASSWORD: 'iggy' }, false],
])('`serve --kafka` with %j and %j lets a client in with no login: %s', async (flags, variables, isLetIn) => {
  const env = {
    ...TCP_ONLY,
    GALGO_TCP_ADDRESS: '127.0.0.1:0',
    GALGO_KAFKA_ADDRESS: '127.0.0.1:0',
    GALGO_SHARDS_COUNT: '1',
    ...variables,
  };
  const child = spawn(process.execPath, [GALGO_BIN, 'serve', '--kafka', ...flags], {
    cwd: scratchDirectory(),
    env,
  });
  const exited = once(child, 'exit');
  onTestFinished(() => child.kill('SIGKILL') && exited);
  let address = '';
  for await (const line of createInterface({ input: child.stdout })) {
    address = JSON.parse(line).kafka;
    if (address) break;
  }
  expect(await (await connectKafka(address)).ask(Metadata).then(Boolean, () => false)).toBe(isLetIn);
});
