import { readdirSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { backUp } from '../../dist/archive/backup.js';
import { connect } from '../../dist/client/index.js';
import { healthOf } from '../../dist/protocol/cluster-words.js';
import { startTestBroker } from '../support/broker.js';
import { eventually, hasEtcd, startCluster } from '../support/cluster.js';
import { skipWithout } from '../support/programs.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, openConnection, readAll, textsOf } from '../support/topic.js';
import { CAPPED, filesIn, fill, QUIET, restored, textsAt, vaultAt } from './support.js';

const SPREAD = [0, 1, 2].map((partitionId) => ({ stream: 's', topic: 'spread', partitionId }));

describe.skipIf(skipWithout(hasEtcd, 'etcd', "the tests of a cluster's archive"))('in a cluster', () => {
  let cluster: Awaited<ReturnType<typeof startCluster>>;
  let client: Awaited<ReturnType<typeof connect>>;
  let location: string;

  const running = () => cluster.nodes.filter(({ isRunning }) => isRunning);
  const healed = () => eventually(async () => healthOf(await client.inspect('cluster.status')) === 'healthy');
  const placeOf = async ({ topic, partitionId }) => {
    const { nodes } = await client.inspect('cluster.status');
    const { partitions } = await client.inspect('cluster.partitions', { stream: 's', topic });
    const nodeOf = (id) =>
      cluster.nodes.find(({ name }) => name === nodes.find((node) => node.id === id)?.name);
    return {
      leader: nodeOf(partitions[partitionId].leader),
      replicas: partitions[partitionId].replicas.map(nodeOf),
    };
  };
  const trimmed = (node, topicId) =>
    eventually(() => filesIn(node.path, new RegExp(`topics/${topicId}/.*\\.log$`)).length === 1);
  /** The running nodes' folders, once each has archived all that it had. */
  async function archived() {
    const sinceMs = Date.now();
    const idOf = async (node) => {
      const own = await connect(node.url);
      const isCurrent = async () => {
        const { currentAtMs, id } = await own.inspect('archive.status');
        return currentAtMs > sinceMs && id;
      };
      return eventually(isCurrent).finally(() => own.close());
    };
    return Promise.all(running().map(idOf));
  }
  async function brokerFrom(source, options) {
    const path = await restored(source, options);
    return openConnection(await startTestBroker({ system: { path }, shards: { count: 1 } }));
  }

  beforeAll(async () => {
    cluster = await startCluster({
      env: (node) => {
        location = `${node.cwd}/archive`;
        return {
          GALGO_ARCHIVE_ENABLED: 'true',
          GALGO_ARCHIVE_LOCATION: location,
          // One node archives late, and so must trim its disk after the others have.
          GALGO_ARCHIVE_INTERVAL: node.name === 'n3' ? '700ms' : '100ms',
          GALGO_STORAGE_SEGMENT_SIZE: '4 KiB',
          GALGO_STORAGE_RETENTION_INTERVAL: '100ms',
          GALGO_STORAGE_SYNC_INTERVAL: '50ms',
        };
      },
    });
    client = await connect(cluster.url);
    await client.createStream('s');
  });
  afterAll(async () => {
    await client?.close();
    await cluster?.close();
  });

  test('what only the archive holds is served by the next leader, and by a node that was wiped', async () => {
    const { id } = await client.createTopic('s', 't', CAPPED);
    await fill(client, 0, 22);
    for (const node of cluster.nodes) await trimmed(node, id);

    const { leader: wiped } = await placeOf(FIRST_PARTITION);
    await wiped.wipe();
    expect(await readAll(client)).toEqual(textsAt(0, 22));
    await fill(client, 22, 30);
    await wiped.start();
    await healed();

    const ids = await archived();
    const own = await brokerFrom(location, { id: ids[cluster.nodes.indexOf(wiped)] });
    expect((await readAll(own)).slice(0, 28)).toEqual(textsAt(0, 28));
    await client.purgeTopic('s', 't');
    const copiesIn = (home) => filesIn(`${location}/${home}`, /\/\d{20}\//);
    await eventually(() => ids.flatMap(copiesIn).length === 0);
    await client.deleteTopic('s', 't');
  }, 120_000);

  test("the nodes' backups restore together, and one that lacks partitions is refused", async () => {
    await client.createTopic('s', 'spread', { partitionCount: 3, replicationFactor: 1 });
    for (const place of SPREAD) await client.send(place, [`in ${place.partitionId}`]);
    const backups = scratchDirectory();
    const vault = await vaultAt(backups);
    for (const { path } of cluster.nodes) await backUp({ ...QUIET, root: path, vault, archive: undefined });
    const ids = readdirSync(backups);
    const textsIn = async (broker) =>
      (await Promise.all(SPREAD.map((place) => broker.poll({ ...place, from: 'first' })))).flatMap(textsOf);

    expect(await textsIn(await brokerFrom(backups, { id: ids.join() }))).toEqual(['in 0', 'in 1', 'in 2']);
    await expect(restored(backups, { id: ids[0] })).rejects.toThrow("No copy in sync of 2 of the cluster's");
    expect(await textsIn(await brokerFrom(backups, { id: ids[0], allowsMissing: true }))).toHaveLength(1);
    await client.deleteTopic('s', 'spread');
  });

  test("a drained node's folder keeps a partition until its new node has archived it", async () => {
    const { id } = await client.createTopic('s', 't', { ...CAPPED, replicationFactor: 1 });
    await fill(client, 0, 22);
    const { leader: drained } = await placeOf(FIRST_PARTITION);
    await trimmed(drained, id);
    const home = (await archived())[cluster.nodes.indexOf(drained)];

    await client.manage('cluster.drain', { node: drained.name });
    await eventually(() => filesIn(`${location}/${home}`, /\/\d{20}\//).length === 0);
    expect((await placeOf(FIRST_PARTITION)).replicas).not.toContain(drained);
    expect(await readAll(client)).toEqual(textsAt(0, 22));
  });
});
