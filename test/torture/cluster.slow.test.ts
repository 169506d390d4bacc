import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { hasEtcd } from '../support/cluster.js';
import { skipWithout } from '../support/programs.js';
import { tortureCluster } from './cluster-run.js';
import { buildWithout, DEPOSING_FAULTS } from './flawed-build.js';

const withEtcd = test.skipIf(skipWithout(hasEtcd, 'etcd', 'the torture of a cluster'));

withEtcd(
  'three nodes lose, double and undo nothing through kills, freezes and cuts, and no send fails',
  async () => {
    const counts = await tortureCluster({ faults: 6, seed: 1, timeoutMs: 1000, kafka: true });
    expect(counts).toMatchObject({ faults: 6, unknown: 0, rewinds: 0 });
    for (const key of [
      'acknowledged',
      'delivered',
      'keyedWrites',
      'tables',
      'kafkaAcknowledged',
      'kafkaDelivered',
    ])
      expect(counts[key], key).toBeGreaterThan(0);
  },
  240_000,
);

withEtcd(
  'the checks find that a build without fencing loses acknowledged messages',
  async () => {
    const folder = mkdtempSync(join(tmpdir(), 'galgo-build-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const bin = buildWithout('fencing', folder);
    const error = await tortureCluster({ ...DEPOSING_FAULTS, bin, faults: 20, seed: 1 }).catch(
      (thrown) => thrown,
    );
    if (error.directory) rmSync(error.directory, { recursive: true });
    expect(error.message).toMatch(/was (acknowledged|read by .+) at offset \d+, where <\d+> was then/);
  },
  240_000,
);
