import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { describe, expect, onTestFinished, test } from 'vitest';
import { eventually, hasEtcd } from '../support/cluster.js';
import { freePort } from '../support/etcd.js';
import { skipWithout } from '../support/programs.js';
import { scratchDirectory } from '../support/scratch.js';
import { commandLine, sharedBroker } from './support.js';

const SCRIPT = fileURLToPath(new URL('../../scripts/cluster.js', import.meta.url));

describe('a broker that stands alone', () => {
  const galgo = sharedBroker();

  test.each(['status', 'partitions', 'drain n1', 'rebalance'])('says so to cluster %s', async (line) => {
    expect(await galgo.run(`cluster ${line}`)).toMatchObject({
      code: 5,
      stderr: expect.stringMatching('stands alone'),
    });
  });
});

test('without etcd, the local cluster says how to install it', () => {
  const { status, stderr } = spawnSync(process.execPath, [SCRIPT], { env: { PATH: '' }, encoding: 'utf8' });
  expect([status, stderr]).toEqual([1, expect.stringMatching('apt install etcd-server')]);
});

test.skipIf(skipWithout(hasEtcd, 'etcd', 'the test of the local cluster'))(
  'the command line and the metrics follow the local cluster through a dead node',
  async () => {
    const directory = scratchDirectory();
    const shift = (await freePort()) - 8090;
    const local = commandLine(directory, { GALGO_METRICS_PUBLIC: 'true' }, SCRIPT).start(
      `--shift-ports ${shift}`,
    );
    onTestFinished(async () => {
      local.child.kill('SIGINT');
      expect((await local.ended).code).toBe(0);
    });
    const [, pid] = await local.until(/node-3: process (\d+)/);
    const [, password, addresses] = await local.until(/GALGO_PASSWORD=(\w+)\s+.*-address (\S+) /);
    const galgo = commandLine(directory, { GALGO_USERNAME: 'iggy', GALGO_PASSWORD: password });
    const at = (line) => `--tcp-server-address ${addresses} ${line}`;

    await galgo.ok(at('stream create shop'));
    await galgo.ok(at('topic create shop orders 3'));
    const healthy = await galgo.ok(at('cluster status --wait --check'));
    expect(healthy).toMatch(/Health +healthy/);
    expect(healthy.match(/node-\d +\d +up .* 1 +3 +0 +no harm/g)).toHaveLength(3);

    process.kill(Number(pid), 'SIGKILL');
    await galgo.ok(at('message send shop orders hello'));
    const scrape = async () => (await fetch(`http://127.0.0.1:${3000 + shift}/metrics`)).text();
    await eventually(async () => (await scrape()).includes('galgo_cluster_node_up{node="node-3"} 0'));
    expect(await scrape()).toContain('galgo_cluster_partitions{condition="wouldStop"} 3');
    const { code, stdout } = await galgo.run(at('cluster status --check'));
    expect(code).toBe(1);
    expect(stdout).toMatch(/Health +degraded[\s\S]*node-1 +\d +up .* stops 3[\s\S]*node-3 +\d +down/);
    const lagging = await galgo.json(at('cluster partitions shop orders --condition lagging'));
    expect(lagging.map(({ inSync }) => inSync.length)).toEqual([2, 2, 2]);
    expect(await galgo.run(at('cluster drain node-9'))).toMatchObject({
      stderr: expect.stringMatching('node-9'),
    });

    expect(await galgo.ok(at('cluster status --wait'))).toMatch(/Health +healthy/);
  },
  120_000,
);
