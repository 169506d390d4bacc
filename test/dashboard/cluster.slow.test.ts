import { describe, expect, onTestFinished, test } from 'vitest';
import { connect } from '../../dist/client/index.js';
import { skipChromium } from '../support/chromium.js';
import { hasEtcd, startCluster } from '../support/cluster.js';
import { skipWithout } from '../support/programs.js';
import { MARKUP, useChromium } from './support.js';

describe.skipIf(skipChromium)('the cluster page', () => {
  const open = useChromium();

  test('says that a lone broker has one copy', async () => {
    const tab = await open();
    await tab.logIn();
    await tab.visit('/cluster');
    await tab.see('This broker stands alone');
  });

  test.skipIf(skipWithout(hasEtcd, 'etcd', "the test of a cluster's page"))(
    'shows a dead node, and the partitions that the next failure would stop',
    async () => {
      const cluster = await startCluster({ env: { GALGO_CLUSTER_LEASE: '5s' } });
      onTestFinished(() => cluster.close());
      const client = await connect(cluster.url);
      await client.createStream('shop');
      await client.createTopic('shop', MARKUP, { partitionCount: 3 });
      await client.close();
      const tab = await open.at(cluster.nodes[0].httpUrl);
      await tab.logIn({ username: 'iggy', password: 'iggy' });
      await tab.visit('/cluster');
      await tab.textsOf('.badge').toEqual(['healthy', 'up', 'up', 'up']);

      await cluster.nodes[2].kill();
      await tab.textsOf('.badge').toContain('down');
      await tab.textsOf('.tiles .badge').toEqual(['degraded']);
      await tab.page.locator('a[href$="wouldStop"]').click();
      await tab
        .textsOf('[aria-label="One more failure would stop"] tbody a')
        .toEqual(Array(3).fill(`shop / ${MARKUP}`));
      expect(await tab.page.getByText('stops 3').count()).toBe(2);
    },
  );
});
