import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { Connection } from '../../dist/client/index.js';
import { issueForNode } from '../../dist/core/certs/directory.js';
import { snapshotOf, soundCopyOf } from '../log/support.js';
import { startTestBroker } from '../support/broker.js';
import { eventually, hasEtcd, startCluster } from '../support/cluster.js';
import { startEtcd } from '../support/etcd.js';
import { skipWithout } from '../support/programs.js';
import { inDays, makeCertificates } from '../transports/support.js';

async function open({ url }) {
  const connection = await Connection.open(url);
  onTestFinished(() => connection.close());
  return connection;
}

async function payloadsOf(connection, place) {
  const polled = await connection.poll({ ...place, from: { offset: 0 }, count: 1000 });
  return Array.from(polled, ({ payload }) => `${payload}`);
}

const statusWhen = (connection, holds) =>
  eventually(async () => {
    const status = await connection.inspect('cluster.status');
    return holds(status) && status;
  }, String(holds));
const isWhole = ({ partitions }) => partitions.leaderless.count + partitions.lagging.count === 0;
const copyCounts = ({ nodes }) => nodes.map(({ copyCount }) => copyCount).join();

describe.skipIf(skipWithout(hasEtcd, 'etcd', "the tests of a cluster's nodes"))(
  'nodes',
  { timeout: 180_000 },
  () => {
    let etcd: Awaited<ReturnType<typeof startEtcd>>;
    beforeAll(async () => {
      etcd = await startEtcd();
    });
    afterAll(() => etcd.close());

    async function clusterOf(size, env = {}) {
      const cluster = await startCluster({ etcd, size, env });
      onTestFinished(() => cluster.close());
      return cluster;
    }

    test('three that start at once share one root and one catalog, clean up each for itself, and serve without etcd', async () => {
      const { nodes } = await clusterOf(3, { GALGO_ROOT_USERNAME: '', GALGO_ROOT_PASSWORD: '' });
      const kept = nodes.map(({ path }) => join(path, 'root-password')).filter((file) => existsSync(file));
      expect(kept).toHaveLength(1);
      const password = readFileSync(kept[0], 'utf8').trim();
      const as = (node, login = `iggy:${password}`) => open({ url: `galgo://${login}@${node.address}` });
      const [a, b, c] = await Promise.all(nodes.map((node) => as(node)));

      await a.createStream('s');
      const outcomes = await Promise.allSettled(
        [a, b, c].map((each) => each.createTopic('s', 'kept', { partitionCount: 3 })),
      );
      expect(outcomes.map(({ value, reason }) => value?.replicationFactor ?? reason.code).sort()).toEqual([
        3,
        'topicNameAlreadyExists',
        'topicNameAlreadyExists',
      ]);
      await expect(a.createTopic('s', 'four', { replicationFactor: 4 })).rejects.toThrow(
        'more than the cluster has nodes',
      );
      const place = { stream: 's', topic: 'kept', partitionId: 0 };
      await b.createUser({
        username: 'ana',
        password: 'secret',
        permissions: { global: { sendMessages: true } },
      });
      const ana = await as(nodes[2], 'ana:secret');
      await ana.send(place, ['allowed']);
      await a.updatePermissions('ana', undefined);
      await expect(ana.send(place, ['withdrawn'])).rejects.toMatchObject({ code: 'unauthorized' });

      const { id } = await b.createTopic('s', 'doomed');
      await c.send({ ...place, topic: 'doomed' }, ['gone']);
      const hasFiles = () => nodes.map(({ path }) => existsSync(join(path, 'streams/0/topics', `${id}`)));
      expect(hasFiles()).toEqual([true, true, true]);
      await nodes[2].stop();
      await a.deleteTopic('s', 'doomed');
      expect(hasFiles()).toEqual([false, false, true]);
      const degraded = await statusWhen(a, ({ partitions }) => partitions.wouldStop.count === 3);
      expect(degraded.nodes.find(({ name }) => name === 'n3')).toMatchObject({
        state: 'down',
        leaderCount: 0,
        laggingCount: 3,
      });
      expect(degraded.nodes.find(({ name }) => name === 'n1').ifItFails).toEqual({
        stoppedCount: 3,
        lostCount: 0,
      });
      await nodes[2].start();
      expect(hasFiles()).toEqual([false, false, false]);
      await statusWhen(
        a,
        (status) => isWhole(status) && status.nodes.every(({ leaderCount }) => leaderCount === 1),
      );

      await etcd.kill();
      onTestFinished(() => etcd.members[0].isRunning || etcd.start());
      const late = await as(nodes[2]);
      await late.send(place, ['without etcd']);
      expect(await payloadsOf(b, place)).toEqual(['allowed', 'without etcd']);
      await expect(late.createStream('never')).rejects.toMatchObject({ code: 'etcdUnavailable' });
      expect((await late.inspect('cluster.status')).etcd.problem).toContain('ECONNREFUSED');
      expect((await fetch(`${nodes[2].httpUrl}/health/ready`)).status).toBe(200);
      await etcd.start();
      await eventually(() => late.createStream('again'));
    });

    test('a lone broker of format 2 becomes the first node, gets copies, is drained and removed, and can stand alone again', async () => {
      const path = await soundCopyOf('format-2/broker');
      const cluster = await clusterOf(0);
      const first = await cluster.addNode({ GALGO_SYSTEM_PATH: path });
      await first.start();
      const a = await open(first);
      const topics = (await a.getTopics('s')).map(({ name }) => name);
      const readAll = (connection) =>
        Promise.all(topics.map((topic) => payloadsOf(connection, { stream: 's', topic, partitionId: 0 })));
      const stored = await readAll(
        await open(await startTestBroker({ system: { path: await soundCopyOf('format-2/broker') } })),
      );
      expect([stored.flat().length > 0, await readAll(a)]).toEqual([true, stored]);

      const [second, third] = [await cluster.addNode(), await cluster.addNode()];
      const other = await soundCopyOf('format-1/broker');
      const before = snapshotOf(other);
      await expect(second.start({ GALGO_SYSTEM_PATH: other })).rejects.toThrow(
        'holds streams or users of its own',
      );
      expect(snapshotOf(other)).toEqual(before);
      await Promise.all([second.start(), third.start()]);
      const b = await open(second);
      for (const topic of topics) await b.updateTopic('s', topic, { replicationFactor: 3 });
      await statusWhen(b, (status) => isWhole(status) && copyCounts(status) === '2,2,2');
      for (const topic of topics) await b.updateTopic('s', topic, { replicationFactor: 2 });
      await b.manage('cluster.drain', { node: 'n1' });
      await statusWhen(b, (status) => isWhole(status) && copyCounts(status) === '0,2,2');
      const page = await b.inspect('cluster.partitions', { stream: 's', node: 'n2', skip: 1 });
      expect(page).toMatchObject({ total: 2, partitions: [{ topic: topics[1], lagging: [] }] });
      await b.manage('cluster.remove', { node: 'n1' });
      expect(await first.exited).toBe(1);
      await expect(first.start()).rejects.toThrow('was removed from the cluster');
      expect(await b.manage('cluster.rebalance')).toEqual({ movedCount: expect.any(Number) });
      expect(await readAll(b)).toEqual(stored);

      await Promise.all([second.stop(), third.stop()]);
      await expect(startTestBroker({ system: { path: third.path } })).rejects.toThrow('belongs to a cluster');
      const alone = await startTestBroker({ system: { path: third.path }, cluster: { detach: true } });
      expect(await readAll(await open(alone))).toEqual(stored);
    });

    test('a lone broker of format 1 becomes the first node with every message', async () => {
      const path = await soundCopyOf('format-1/broker');
      const counts = async (broker) => {
        const connection = await open(broker);
        const streams = await connection.getStreams();
        return Promise.all(streams.map(({ id }) => connection.getStream(id)));
      };
      const expected = await counts(
        await startTestBroker({ system: { path: await soundCopyOf('format-1/broker') } }),
      );
      const cluster = await clusterOf(0);
      const node = await (await cluster.addNode({ GALGO_SYSTEM_PATH: path })).start();
      await statusWhen(await open(node), isWhole);
      expect(await counts(node)).toEqual(expected);
      expect(readFileSync(join(path, 'galgo-format'), 'utf8')).toBe('3\n');
    });

    test('a node that reaches its peers by mutual TLS, but not etcd, is not ready, and still learns of a withdrawal', async () => {
      const { caFile, directory } = await makeCertificates();
      const { certFile, keyFile } = await issueForNode(directory, ['127.0.0.1'], inDays(1));
      const tls = {
        GALGO_CLUSTER_CA_FILE: caFile,
        GALGO_CLUSTER_CERT_FILE: certFile,
        GALGO_CLUSTER_KEY_FILE: keyFile,
      };
      const cluster = await startCluster({
        etcd,
        size: 2,
        canBeCut: true,
        env: { ...tls, GALGO_CLUSTER_SECRET: '' },
      });
      onTestFinished(() => cluster.close());
      const [first, second] = cluster.nodes;
      const stranger = await cluster.addNode({ GALGO_CLUSTER_CA_FILE: (await makeCertificates()).caFile });
      await expect(stranger.start()).rejects.toThrow('no certificate in common');
      await second.stop();
      await second.start({ GALGO_CLUSTER_LEASE: '2s' });
      const a = await open(first);
      await a.createUser({ username: 'ana', password: 'secret' });
      const ana = await open({ url: `galgo://ana:secret@${second.address}` });
      const isReady = async () => (await fetch(`${second.httpUrl}/health/ready`)).ok;

      cluster.network.isolate(second, [cluster.etcd]);
      await a.deleteUser('ana');
      await eventually(() =>
        ana.getTokens().then(
          () => false,
          ({ code }) => code === 'unauthenticated',
        ),
      );
      await eventually(async () => !(await isReady()));
      cluster.network.heal();
      await eventually(isReady);
    });

    test('a node that was frozen while the log was trimmed takes the snapshot as it runs', async () => {
      const cluster = await clusterOf(2);
      const frozen = await (await cluster.addNode({ GALGO_CLUSTER_LEASE: '3s' })).start();
      const a = await open(cluster.nodes[0]);
      const place = (topic, partitionId) => ({ stream: 's', topic, partitionId });
      await a.createStream('s');
      for (const topic of ['doomed', 'resized']) {
        await a.createTopic('s', topic, { partitionCount: 2 });
        for (const id of [0, 1]) await a.send(place(topic, id), ['old']);
      }
      frozen.freeze();
      await a.deleteTopic('s', 'doomed');
      await a.deletePartitions('s', 'resized', 1);
      await a.createPartitions('s', 'resized', 1);
      const entryKeys = () => etcd.control('get', '--prefix', '--keys-only', `/galgo/${cluster.name}/log/`);
      for (let count = 0; count < 270; count++) await a.updateStream('s', { name: 's' });
      await eventually(() => entryKeys().match(/\S+/g).length < 200);
      frozen.thaw();

      await statusWhen(a, (status) => isWhole(status) && status.nodes.every(({ state }) => state === 'up'));
      const c = await open(frozen);
      await c.send(place('resized', 1), ['new']);
      expect((await c.getTopics('s')).map(({ name }) => name)).toEqual(['resized']);
      await eventually(() => !existsSync(join(frozen.path, 'streams/0/topics/0')));
      await frozen.stop();
      const alone = await open(
        await startTestBroker({ system: { path: frozen.path }, cluster: { detach: true } }),
      );
      expect(await Promise.all([0, 1].map((id) => payloadsOf(alone, place('resized', id))))).toEqual([
        ['old'],
        ['new'],
      ]);
    });

    test('after etcd and a node are lost together, the others come back with every message', async () => {
      const { nodes } = await clusterOf(3);
      const a = await open(nodes[0]);
      await a.createStream('s');
      await a.createTopic('s', 't', { partitionCount: 3 });
      const places = [0, 1, 2].map((partitionId) => ({ stream: 's', topic: 't', partitionId }));
      for (const place of places) await a.send(place, ['before']);
      await Promise.all([...nodes.map((node) => node.kill()), etcd.wipe()]);
      await etcd.start();

      await Promise.all([nodes[0].start({ GALGO_CLUSTER_LOST_NODES: 'n3' }), nodes[1].start()]);
      const b = await open(nodes[1]);
      await b.manage('cluster.remove', { node: 'n3' });
      await statusWhen(b, isWhole);
      for (const place of places) {
        await b.send(place, ['after']);
        expect(await payloadsOf(b, place)).toEqual(['before', 'after']);
      }
    });
  },
);
