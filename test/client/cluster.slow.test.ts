import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { declaredCall } from '../../dist/client/commands/declared-calls.js';
import { Batch, Connection, codecs, connect } from '../../dist/client/index.js';
import { GALGO_BIN, ROOT } from '../support/broker.js';
import { eventually, hasEtcd, startCluster } from '../support/cluster.js';
import { skipWithout } from '../support/programs.js';
import { scratchDirectory } from '../support/scratch.js';
import { readWhole } from '../torture/audit.js';
import { startRelay } from './relay.js';
import { range } from './setup.js';

describe.skipIf(skipWithout(hasEtcd, 'etcd', "the SDK's tests on a cluster"))(
  'on three nodes',
  { timeout: 120_000 },
  () => {
    const codec = codecs.string;
    /** Each node advertises it for WebSocket, and it hangs up. */
    const deadEnd = createServer((socket) => socket.destroy());
    let deadEndCount = 0;
    let cluster = null;
    let topicCount = 0;

    beforeAll(async () => {
      await once(deadEnd.on('connection', () => deadEndCount++).listen(0, '127.0.0.1'), 'listening');
      cluster = await startCluster({
        env: (node) => ({
          GALGO_CLUSTER_FAILURE_TIMEOUT: '2s',
          GALGO_WEBSOCKET_ENABLED: 'true',
          GALGO_WEBSOCKET_ADDRESS: `127.0.0.1:${node.ports.kafka}`,
          GALGO_CLUSTER_ADVERTISED_WEBSOCKET: `127.0.0.1:${deadEnd.address().port}`,
        }),
      });
      await ask((connection) => connection.createStream('shop'));
    }, 120_000);
    afterAll(() => deadEnd.close() && cluster?.close());

    async function ask(question, node = cluster) {
      const connection = await Connection.open(node.url);
      return question(connection).finally(() => connection.close());
    }

    async function open(options) {
      const client = await connect(options);
      onTestFinished(() => client.close());
      return client;
    }

    const isWhole = () =>
      eventually(() =>
        ask(async (connection) => {
          const { nodes, partitions } = await connection.inspect('cluster.status');
          return (
            nodes.every(({ state }) => state === 'up') &&
            partitions.lagging.count + partitions.leaderless.count === 0
          );
        }),
      );

    async function newTopic(partitionCount, options) {
      await isWhole();
      const target = { stream: 'shop', topic: `topic-${topicCount++}` };
      await ask((connection) => connection.createTopic('shop', target.topic, { partitionCount, options }));
      return target;
    }

    /** By partition. */
    const leadersOf = (target) =>
      ask(async (connection) => {
        const { nodes } = await connection.inspect('cluster.status');
        const routes = await connection.run(declaredCall('getLeaders', target));
        const nameOf = ({ leader }) => nodes.find(({ id }) => id === leader).name;
        return routes.map((route) => cluster.nodes.find(({ name }) => name === nameOf(route)));
      });

    function gather(consumer) {
      const values = [];
      const failures = [];
      consumer.run(({ value }) => void values.push(value)).catch((error) => failures.push(error));
      return (count) => eventually(() => failures[0] ?? (values.length >= count && values));
    }

    test('a logout also ends the sends that go straight to other nodes', async () => {
      const target = await newTopic(3);
      const client = await open(cluster.url);
      const sendToEach = () =>
        Promise.all(
          range(3).map((partitionId) =>
            client.send({ ...target, partitionId }, ['a']).then(
              () => 'stored',
              ({ code }) => code,
            ),
          ),
        );
      await eventually(async () => {
        await sendToEach();
        const routes = await client.run(declaredCall('getLeaders', target));
        return routes.every(({ leader }) => client.nodes.connectionTo(leader));
      });
      expect(await sendToEach()).toEqual(range(3).map(() => 'stored'));
      await client.logout();
      expect(await sendToEach()).toEqual(range(3).map(() => 'unauthenticated'));
    });

    test('a send that only the broker can route does not pass earlier ones with its key', async () => {
      const target = { ...(await newTopic(1)), key: 'k' };
      const client = await open(cluster.url);
      const texts = range(60).map(String);
      const receipts = await Promise.all(
        texts.map((text, at) => client.send(target, at % 20 === 19 ? Batch.of([text]) : [text])),
      );
      expect(receipts.map(({ firstOffset }) => firstOffset)).toEqual(range(60));
    });

    test('sends and reads go to the leaders, though the client was told of one node', async () => {
      const target = await newTopic(3);
      const [home] = cluster.nodes;
      const commands = [];
      const client = await open({ ...ROOT, port: (await startRelay(home.port, commands)).port });
      const ownIds = (await leadersOf(target)).flatMap((node, id) => (node === home ? id : []));
      expect(ownIds).toHaveLength(1);
      const producer = await client.producer({ ...target, codec });
      const read = gather(await client.consumer({ ...target, codec, group: 'readers' }));
      let sentCount = 0;
      const idsThroughHome = async () => {
        commands.length = 0;
        await Promise.all(range(3).map((partitionId) => producer.send('by producer', { partitionId })));
        await Promise.all(
          range(3).map((partitionId) => client.send({ ...target, partitionId }, ['by command'])),
        );
        sentCount += 6;
        expect(await read(sentCount)).toHaveLength(sentCount);
        const named = (kind) =>
          commands
            .filter((command) => command.kind === kind)
            .flatMap((command) => command.targets ?? command);
        return ['send', 'fetch'].map((kind) => [
          ...new Set(named(kind).map(({ partitionId }) => partitionId)),
        ]);
      };
      await eventually(async () => expect(await idsThroughHome()).toEqual([ownIds, ownIds]) ?? true);
    });

    test.each([true, false])(
      'one node serves all where the advertised addresses lead nowhere (discover: %s)',
      async (discover) => {
        const target = await newTopic(3);
        const countBefore = deadEndCount;
        const client = await open({
          ...ROOT,
          transport: 'websocket',
          port: cluster.nodes[0].ports.kafka,
          discover,
        });
        const producer = await client.producer({ ...target, codec });
        const read = gather(await client.consumer({ ...target, codec, group: 'readers' }));
        await Promise.all(range(3).map((partitionId) => producer.send(`${partitionId}`, { partitionId })));
        expect((await read(3)).sort()).toEqual(['0', '1', '2']);
        if (discover) await eventually(() => deadEndCount > countBefore);
        else expect(deadEndCount).toBe(countBefore);
      },
    );

    test("a client's single sends are routed, keyed and refused as the broker does it", async () => {
      const target = await newTopic(5);
      const client = await open(cluster.url);
      const batch = Batch.of(['sealed']);
      for (const key of ['ann', 'bob', 'cy']) {
        const { partitionId } = await ask((connection) => connection.send({ ...target, key }, ['plain']));
        expect(await client.send({ ...target, key }, ['routed'])).toMatchObject({ partitionId });
        expect(await client.send({ ...target, key }, batch)).toMatchObject({ partitionId });
        const polled = [...(await client.poll({ ...target, partitionId, from: 'last', count: 3 }))];
        expect(polled.map((message) => `${message.key} ${message.payload}`)).toEqual(
          ['plain', 'routed', 'sealed'].map((payload) => `${key} ${payload}`),
        );
      }
      const receipts = await Promise.all(range(5).map(() => client.send(target, batch)));
      expect(receipts.map(({ partitionId }) => partitionId).sort()).toEqual(range(5));
      expect(batch.isIdempotent).toBe(false);

      const compacted = { ...(await newTopic(1, { cleanup: 'compact' })), partitionId: 0 };
      const sends = [{ key: 'a' }, {}, { key: 'b' }].map((key) =>
        client.send(compacted, [{ payload: 'x', ...key }]),
      );
      expect(await Promise.allSettled(sends)).toMatchObject([
        { value: { firstOffset: 0 } },
        { reason: { code: 'keyRequired' } },
        { value: { firstOffset: 1 } },
      ]);
    });

    test('the number of copies is given and changed from the SDK and the command line', async () => {
      await isWhole();
      const client = await open(cluster.url);
      const hasCopies = (count) =>
        eventually(
          async () => (await client.getTopic('shop', 'copies')).partitions[0].replicaIds.length === count,
        );
      await client.createTopic('shop', 'copies', { replicationFactor: 1 });
      await hasCopies(1);
      await client.updateTopic('shop', 'copies', { replicationFactor: 2 });
      await hasCopies(2);
      const env = { GALGO_HOME: scratchDirectory() };
      const galgo = (...words) =>
        promisify(execFile)(process.execPath, [GALGO_BIN, ...words], { env, cwd: env.GALGO_HOME });
      const addresses = `127.0.0.1:${deadEnd.address().port},${cluster.nodes[1].address}`;
      await galgo(
        'context',
        'create',
        'nodes',
        '--tcp-server-address',
        addresses,
        '-u',
        'iggy',
        '-p',
        'iggy',
      );
      await galgo('--context', 'nodes', 'topic', 'update', 'shop', 'copies', '--replication-factor', '3');
      await hasCopies(3);
      await expect(client.createTopic('shop', 'none', { replicationFactor: 0 })).rejects.toThrow(
        'from 1 to 255',
      );
    });

    test.each([
      ['killed', 'kill', 'start'],
      ['frozen', 'freeze', 'thaw'],
      ['stopped', 'stop', 'start'],
    ])('everything rides through when the leader, which is also the home, is %s', async (_, harm, mend) => {
      const target = await newTopic(1);
      const state = await newTopic(3, { cleanup: 'compact' });
      const [leader] = await leadersOf(target);
      const client = await open(leader.url);
      const onRewound = (jump) => expect.unreachable(JSON.stringify(jump));
      const producer = await client.producer({ ...target, codec });
      const readers = [{ group: 'readers' }, { name: 'named' }, {}];
      const reads = await Promise.all(
        readers.map(async (reader) =>
          gather(await client.consumer({ ...target, ...reader, codec, onRewound })),
        ),
      );
      const table = await client.table({ ...state, codec });
      await client.replier(`/shop/${target.topic}`, (request) => request);
      const requestor = await client.requestor(`/shop/${target.topic}`, { replyCodec: codec });
      const sends = [];
      const sendSome = () => {
        for (const _ of range(20)) {
          const number = sends.length / 3;
          sends.push(
            producer.send(`p${number}`),
            client.send(target, [`c${number}`]),
            table.set(`${number % 7}`, `${number}`),
          );
        }
        return Promise.all(sends);
      };
      await sendSome();
      await reads[0](40);
      await Promise.all([sendSome(), leader[harm](), sendSome()]).finally(sendSome);

      const stored = await readWhole(client, { ...target, partitionId: 0 }, String);
      for (const sender of 'pc')
        expect(stored.filter(([first]) => first === sender)).toEqual(
          range(80).map((number) => sender + number),
        );
      for (const read of reads) expect(await read(160)).toEqual(stored);
      expect(table.get('2')).toBe('79');
      expect(await requestor.request('echo')).toBe('echo');
      await leader[mend]();
    });
  },
);
