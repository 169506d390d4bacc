import { expect, test } from 'vitest';
import { hasEtcd } from '../support/cluster.js';
import { skipWithout } from '../support/programs.js';
import { tortureCluster } from './cluster-run.js';

test.skipIf(skipWithout(hasEtcd, 'etcd', 'the torture of a cluster'))(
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
