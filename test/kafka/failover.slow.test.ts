import { createInterface } from 'node:readline';
import { expect, onTestFinished, test } from 'vitest';
import { FindCoordinator, Metadata } from '../../dist/kafka/wire/broker-apis.js';
import { ErrorCode } from '../../dist/kafka/wire/errors.js';
import { Heartbeat, OffsetCommit, OffsetFetch } from '../../dist/kafka/wire/group-apis.js';
import { eventually, hasEtcd, startCluster } from '../support/cluster.js';
import { skipWithout } from '../support/programs.js';
import { skipPython } from '../support/python.js';
import { becomeMember } from './members.js';
import { CLIENTS_PY, pythonWithKafka } from './python.js';
import { connectGalgo, connectKafka, KAFKA_ENV } from './support.js';

const skips = skipWithout(hasEtcd, 'etcd', "the test of Kafka's clients in a cluster") || skipPython;

test.skipIf(skips)(
  'a producer and a group outlive the node that leads partitions and coordinates the group',
  async () => {
    const addressOf = ({ ports }) => `127.0.0.1:${ports.kafka}`;
    const python = await pythonWithKafka();
    const cluster = await startCluster({
      env: (node) => ({
        ...KAFKA_ENV,
        GALGO_KAFKA_ADDRESS: addressOf(node),
        GALGO_CLUSTER_FAILURE_TIMEOUT: '3s',
        GALGO_CLUSTER_LEASE: '4s',
      }),
    });
    onTestFinished(() => cluster.close());
    const connections = await Promise.all(cluster.nodes.map((node) => connectKafka(addressOf(node))));
    const coordinatorAt = async (kafka, key = 'g') => {
      const { port } = await kafka.ask(FindCoordinator, { key }, 3);
      return cluster.nodes.findIndex(({ ports }) => ports.kafka === port);
    };
    await eventually(async () => expect((await connections[0].ask(Metadata)).brokers).toHaveLength(3));
    expect(await connections[0].createTopic('t', 6)).toMatchObject({ errorCode: 0, replicationFactor: 3 });
    await connections[0].createTopic('u');
    const { partitions } = await connections[1].describeTopic('t');
    expect(new Set(partitions.map(({ leaderId }) => leaderId)).size).toBe(3);
    const doomedAt = await coordinatorAt(connections[0]);
    const survivorAt = (doomedAt + 1) % 3;
    expect((await connections[survivorAt].ask(Heartbeat, { groupId: 'g' })).errorCode).toBe(
      ErrorCode.notCoordinator,
    );
    const noted = { name: 'u', partitions: [{ partitionId: 0, nextOffset: 0, metadata: 'kept' }] };
    await connections[doomedAt].ask(OffsetCommit, { groupId: 'g', topics: [noted] });

    let groupId = 'h';
    while ((await coordinatorAt(connections[0], groupId)) !== doomedAt) groupId += 'h';
    const member = await becomeMember(connections[doomedAt], 'u', { groupId });

    const child = python.spawn(CLIENTS_PY, 'failover', cluster.nodes.map(addressOf).join());
    onTestFinished(() => void child.kill('SIGKILL'));
    child.stderr.pipe(process.stderr);
    const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
    expect((await lines.next()).value).toBe('under way');
    await cluster.nodes[doomedAt].kill();
    expect(JSON.parse((await lines.next()).value)).toEqual({
      read: Array.from({ length: 600 }, (_, number) => number),
      failures: [],
      assignments: [6],
      committed: new Array(6).fill(100),
    });

    const after = await connections[survivorAt].describeTopic('t');
    expect(
      after.partitions.filter(({ leaderEpoch }, at) => leaderEpoch > partitions[at].leaderEpoch),
    ).toHaveLength(2);
    const coordinator = connections[await coordinatorAt(connections[survivorAt])];
    expect((await coordinator.ask(OffsetFetch, { groupId: 'g' }, 7)).topics).toMatchObject([
      { name: 't' },
      noted,
    ]);
    const lags = await (await connectGalgo(cluster.nodes[survivorAt])).inspect('kafka.groups');
    expect(lags).toContainEqual(expect.objectContaining({ topic: 't', group: 'g', lag: 0 }));
    expect(lags).toContainEqual(
      expect.objectContaining({ topic: 'u', group: groupId, state: 'Stable', memberCount: 1 }),
    );

    // A node that starts again before it is missed keeps its groups, and gets their members from the others.
    const successorAt = await coordinatorAt(connections[survivorAt], groupId);
    await cluster.nodes[successorAt].kill();
    await Promise.all([successorAt, doomedAt].map((at) => cluster.nodes[at].start()));
    const restarted = await Promise.all(cluster.nodes.map((node) => connectKafka(addressOf(node))));
    await eventually(async () => {
      const answers = await Promise.all(restarted.map((kafka) => kafka.ask(Heartbeat, member)));
      return answers.some(({ errorCode }) => errorCode === ErrorCode.none);
    });
  },
  120_000,
);
