import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { connect } from '../../dist/client/index.js';
import { commandLine } from '../cli/support.js';
import { eventually, hasEtcd, startCluster } from '../support/cluster.js';
import { freePort } from '../support/etcd.js';
import { skipWithout } from '../support/programs.js';

describe.skipIf(skipWithout(hasEtcd, 'etcd', 'the tests of what operators are told'))('an operator', () => {
  let cluster: Awaited<ReturnType<typeof startCluster>>;
  let client: Awaited<ReturnType<typeof connect>>;
  let galgo: ReturnType<typeof commandLine>;
  const at = (line) => `--tcp-server-address ${cluster.nodes[0].address} ${line}`;
  const status = () => client.inspect('cluster.status');
  const linesOf = (node) => node.logs.map(({ msg }) => msg);

  beforeAll(async () => {
    cluster = await startCluster({ size: 1 });
    galgo = commandLine(cluster.directory, { GALGO_USERNAME: 'iggy', GALGO_PASSWORD: 'iggy' });
    for (let count = 0; count < 2; count++) await (await cluster.addNode()).start();
    client = await connect(cluster.nodes[0].url);
    await client.createStream('shop');
    await client.createTopic('shop', 'orders', { partitionCount: 3 });
    await galgo.ok(at('cluster status --wait'));
  }, 90_000);
  afterAll(async () => {
    await client?.close();
    await cluster?.close();
  });

  test('reads who founded the cluster, and of nodes by their names', () => {
    const [first, second] = cluster.nodes.map(linesOf);
    expect(first).toEqual(
      expect.arrayContaining([
        `Founded the cluster "${cluster.name}".`,
        'Node n2 has joined.',
        'Linked to node n3.',
      ]),
    );
    expect(second).toContain(`Joined the cluster "${cluster.name}".`);
  });

  test('is warned of a drain that cannot end', async () => {
    expect((await galgo.run(at('cluster drain n3'))).stderr).toMatch('its copies of 3 partitions');
    expect((await galgo.run(at('cluster drain n3 --undo'))).stderr).toBe('');
  });

  test.each([
    ['nobody', async () => freePort(), 'ECONNREFUSED'],
    ['another node', async () => cluster.nodes[1].ports.cluster, 'node n2 is at that address'],
  ])(
    'is shown a node that advertises the address of %s',
    async (_, portOf, cause) => {
      const [first, , last] = cluster.nodes;
      const address = `127.0.0.1:${await portOf()}`;
      const problem = new RegExp(`cannot reach (node )?n3 at ${address}: .*${cause}`, 'i');
      await last.stop();
      await last.start({ GALGO_CLUSTER_ADVERTISED_ADDRESS: address });
      await eventually(async () => problem.test((await status()).nodes[2].problem));
      const { code, stdout } = await galgo.run(at('cluster status --check'));
      expect([code, stdout]).toEqual([1, expect.stringMatching(/n3 +3 +unreachable/)]);
      expect(stdout).toMatch(problem);
      await eventually(() => linesOf(first).some((line) => problem.test(line)));

      await last.stop();
      await last.start();
      await galgo.ok(at('cluster status --wait'));
    },
    90_000,
  );

  test('is shown that without etcd any failure stops sends, and when one has', async () => {
    expect((await status()).partitions.wouldStop.count).toBe(0);
    await cluster.etcd.members[0].kill();
    await eventually(async () => (await status()).etcd.problem);
    const { partitions, nodes } = await status();
    expect(partitions.wouldStop.count).toBe(3);
    expect(nodes.map(({ ifItFails }) => ifItFails.stoppedCount)).toEqual([3, 3, 3]);

    await cluster.nodes[1].kill();
    await eventually(async () => (await status()).nodes[1].problem);
    const { leaderless, refusing } = (await status()).partitions;
    expect(leaderless.count + refusing.count).toBe(3);
  }, 90_000);
});
