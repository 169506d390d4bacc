/** Plain connections, which go to one node and never repeat a request, on real nodes. The tests run in order. */
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { eventually, hasEtcd, startCluster } from '../../support/cluster.js';
import { skipWithout } from '../../support/programs.js';
import { openConnection, readAll, TOPIC, textsOf } from '../../support/topic.js';

const PARTITION_IDS = [0, 1, 2];
const range = (length) => Array.from({ length }, (_, number) => number);

describe.skipIf(skipWithout(hasEtcd, 'etcd', 'forwarding between real nodes'))('through any node', () => {
  let cluster: Awaited<ReturnType<typeof startCluster>>;
  const openAll = () => Promise.all(cluster.nodes.map(openConnection));

  beforeAll(async () => {
    cluster = await startCluster({
      env: ({ name }) => ({
        GALGO_SYSTEM_MEMORY_BUDGET: name === 'n1' ? '64 MiB' : '32 MiB',
        GALGO_ACCEPTORS_COUNT: name === 'n1' ? '2' : '1',
        GALGO_STORAGE_RETENTION_INTERVAL: '200ms',
      }),
    });
  }, 120_000);
  afterAll(() => cluster?.close());

  test('every node describes and serves what was sent through another', async () => {
    const connections = await openAll();
    const [first] = connections;
    await first.createStream('s');
    await first.createTopic('s', 'figures', { partitionCount: 3, replicationFactor: 1 });
    const topic = { stream: 's', topic: 'figures' };
    for (const [index, connection] of connections.entries()) {
      for (const partitionId of PARTITION_IDS) await connection.send({ ...topic, partitionId }, [`${index}`]);
      const other = connections[(index + 1) % 3];
      const messageCount = 3 * (index + 1);
      expect(await other.getTopic('s', 'figures')).toMatchObject({ messageCount, replicationFactor: 1 });
      expect(await connections[(index + 2) % 3].getStreams()).toMatchObject([{ messageCount }]);
      expect(await connection.getStats()).toMatchObject({ messageCount });
      const partitions = PARTITION_IDS.map((partitionId) => ({ partitionId, offset: index }));
      expect((await other.fetch({ ...topic, partitions })).polled.flatMap(textsOf)).toEqual(
        Array(3).fill(`${index}`),
      );
      await connection.storeOffset({ ...topic, partitionId: 1, consumer: 'c' }, index);
      const stored = await other.getOffset({ ...topic, partitionId: 1, consumer: 'c' });
      expect(stored).toMatchObject({ storedOffset: index, currentOffset: index });
    }
  });

  test("a topic's size is capped over the partitions of all nodes together", async () => {
    const [connection] = await openAll();
    const options = { segment_size: '1 MiB', max_topic_size: '6 MiB' };
    await connection.createTopic('s', 'capped', { partitionCount: 3, replicationFactor: 1, options });
    for (const number of range(45))
      await connection.send({ stream: 's', topic: 'capped', partitionId: number % 3 }, [
        Buffer.alloc(250_000),
      ]);
    await eventually(async () => (await connection.getTopic('s', 'capped')).sizeBytes <= 6 << 20);
  });

  test('the smallest budget, filled on every node with sends for the others, does not deadlock', async () => {
    const [admin] = await openAll();
    await admin.createTopic('s', 'flood', { partitionCount: 3, replicationFactor: 3 });
    const connections = (await Promise.all(range(3).map(openAll))).flat();
    const sizes = range(12).map((number) => (number === 5 ? 3 << 20 : 500_000));
    const sends = connections.flatMap((connection) =>
      sizes.map((bytes, number) =>
        connection.send({ stream: 's', topic: 'flood', partitionId: number % 3 }, [Buffer.alloc(bytes)]),
      ),
    );
    await Promise.all(sends);
    expect(await admin.getTopic('s', 'flood')).toMatchObject({ messageCount: sends.length });
    await admin.deleteTopic('s', 'flood');
  });

  test('when the only copy has lost its tail, a stale commit through another node is refused', async () => {
    const [stayer, , victim] = cluster.nodes;
    const connection = await openConnection(stayer);
    const { id } = await connection.createTopic('s', 'lossy', { partitionCount: 3, replicationFactor: 1 });
    const sendToAll = (texts) =>
      Promise.all(
        PARTITION_IDS.map((partitionId) =>
          connection.send({ stream: 's', topic: 'lossy', partitionId }, texts),
        ),
      );
    await sendToAll(['kept']);
    const folder = join(victim.path, 'streams/0/topics', String(id));
    const segment = readdirSync(folder, { recursive: true }).find((path) => path.endsWith('.log'));
    const early = readFileSync(join(folder, segment));
    const at = { stream: 's', topic: 'lossy', partitionId: Number(/\d+/.exec(segment)), consumer: 'c' };
    await sendToAll(['lost', 'lost']);
    await connection.storeOffset(at, 2);
    await victim.kill();
    writeFileSync(join(folder, segment), early);
    await victim.start();

    await eventually(() => sendToAll(['new', 'new', 'new']));
    await expect(connection.storeOffset(at, 3)).rejects.toMatchObject({ code: 'invalidOffset' });
    expect(textsOf(await connection.poll({ ...at, from: 'next', count: 3 }))).toEqual(['new', 'new', 'new']);
    await connection.storeOffset(at, 3);
  });

  test('hand-overs fail no send, lent or pipelined, and no held poll, and change no order', async () => {
    const [stayer, ...others] = cluster.nodes;
    const connections = await Promise.all(range(5).map(() => openConnection(stayer)));
    await connections[0].createTopic('s', 't', { partitionCount: 3, replicationFactor: 3 });
    let isRestarting = true;
    const write = async (connection, name, partitionIds, depth) => {
      let count = 0;
      while (isRestarting) {
        const texts = range(depth).map(() => `${name} ${count++}`);
        const sends = texts.flatMap((text) =>
          partitionIds.map((partitionId) => connection.send({ ...TOPIC, partitionId }, [text])),
        );
        await Promise.all(sends);
      }
      return range(count).map((number) => `${name} ${number}`);
    };
    const follow = async (partitionId) => {
      const texts = [];
      while (isRestarting)
        texts.push(
          ...textsOf(
            await connections[4].poll({ ...TOPIC, partitionId, from: { offset: texts.length }, waitMs: 500 }),
          ),
        );
      return texts;
    };
    const restartInTurn = async () => {
      for (const node of others) {
        await node.stop();
        await node.start();
        const isWhole = ({ inSyncReplicaIds }) => inSyncReplicaIds.length === 3;
        await eventually(async () => (await connections[4].getTopic('s', 't')).partitions.every(isWhole));
      }
    };
    const [lone, pipelined, followed] = await Promise.all([
      Promise.all(PARTITION_IDS.map((id) => write(connections[id], 'lone', [id], 1))),
      write(connections[3], 'pipelined', PARTITION_IDS, 8),
      Promise.all(PARTITION_IDS.map(follow)),
      restartInTurn().finally(() => {
        isRestarting = false;
      }),
    ]);
    for (const id of PARTITION_IDS) {
      const stored = await readAll(connections[0], id);
      expect(stored.filter((text) => text.startsWith('lone'))).toEqual(lone[id]);
      expect(stored.filter((text) => text.startsWith('pipelined'))).toEqual(pipelined);
      expect(followed[id]).toEqual(stored.slice(0, followed[id].length));
    }
  }, 120_000);
});
