import { expect, onTestFinished, test } from 'vitest';
import { OffsetForLeaderEpoch } from '../../dist/kafka/wire/data-apis.js';
import { ErrorCode } from '../../dist/kafka/wire/errors.js';
import { eventually, hasEtcd, startCluster } from '../support/cluster.js';
import { CODECS } from '../support/kafka-batches.js';
import { skipWithout } from '../support/programs.js';
import { openConnection, openWithTopic, readAll } from '../support/topic.js';
import { dataClient, valuesOf } from './data-support.js';
import { KAFKA_ENV } from './support.js';

const addressOf = ({ ports }) => `127.0.0.1:${ports.kafka}`;

test.skipIf(skipWithout(hasEtcd, 'etcd', "the test of Kafka's batches in a cluster"))(
  "only the leader serves, and its successor has its batches, its producers, its start and its epoch's end",
  async () => {
    const cluster = await startCluster({
      env: (node) => ({
        ...KAFKA_ENV,
        GALGO_KAFKA_ADDRESS: addressOf(node),
        GALGO_CLUSTER_FAILURE_TIMEOUT: '3s',
      }),
    });
    onTestFinished(() => cluster.close());
    await openWithTopic(cluster.nodes[0]);
    const clients = await Promise.all(cluster.nodes.map((node) => dataClient(addressOf(node))));
    const leaderBy = (kafka, laterThan) =>
      eventually(async () => {
        const [{ leaderId, leaderEpoch }] = (await kafka.describeTopic('s.t')).partitions;
        expect([leaderId > 0, leaderEpoch > laterThan]).toEqual([true, true]);
        const codes = await Promise.all(
          clients.map((client) => client.offsetAt(-1).then(({ errorCode }) => errorCode, String)),
        );
        expect(codes).toContain(ErrorCode.none);
        return { index: codes.indexOf(ErrorCode.none), leaderEpoch };
      });
    const as = (sequence) => ({ codec: CODECS.gzip, producer: { id: 3, epoch: 0, sequence } });

    const first = await leaderBy(clients[0], -1);
    const otherAt = (first.index + 1) % 3;
    const refused = { errorCode: ErrorCode.notLeaderOrFollower };
    expect(await clients[otherAt].produce(['astray'])).toMatchObject({ ...refused, baseOffset: -1 });
    expect(await clients[otherAt].fetch(0)).toMatchObject({ ...refused, highWatermark: -1 });
    expect((await clients[first.index].produce(['a', 'b'], as(0))).baseOffset).toBe(0);
    expect((await clients[first.index].produce(['c'], as(2))).baseOffset).toBe(2);
    expect((await clients[first.index].deleteBefore(1)).lowWatermark).toBe(1);
    expect(await readAll(await openConnection(cluster.nodes[otherAt]))).toEqual(['b', 'c']);
    await cluster.nodes[first.index].kill();

    const second = await leaderBy(clients[otherAt], first.leaderEpoch);
    const kafka = clients[second.index];
    expect((await kafka.produce(['c'], as(2))).baseOffset).toBe(2);
    expect((await kafka.produce(['d'], as(3))).baseOffset).toBe(3);
    expect((await kafka.offsetAt(-2)).offset).toBe(1);
    const { batches, records } = await kafka.fetch(2, { currentLeaderEpoch: second.leaderEpoch });
    expect(valuesOf(records)).toEqual(['c', 'd']);
    expect(batches.map(({ leaderEpoch }) => leaderEpoch)).toEqual([first.leaderEpoch, second.leaderEpoch]);
    const partitions = [{ partitionId: 0, wantedEpoch: first.leaderEpoch }];
    const { topics } = await kafka.ask(OffsetForLeaderEpoch, { topics: [{ name: 's.t', partitions }] });
    expect(topics[0].partitions).toMatchObject([{ leaderEpoch: first.leaderEpoch, endOffset: 3 }]);
  },
);
