import { expect, test } from 'vitest';
import { mergeSources } from '../../dist/archive/merge.js';

const source = (home, writtenAtMs, commit, held, lacking) => ({
  home,
  manifest: {
    version: 3,
    writtenAtMs,
    catalog: Buffer.from(`catalog ${commit}`),
    partitions: held.map((key) => ({ key, nextOffset: 5 })),
    share: { cluster: 'c', commit, held, lacking },
  },
});

test('a node that wrote last, but had not heard of a topic, does not take it out of a restore', () => {
  const informed = source('a', 1000, 8, ['0.1.0.8'], ['0.0.0.7']);
  const cutOff = source('b', 2000, 7, ['0.0.0.7'], []);
  for (const sources of [
    [informed, cutOff],
    [cutOff, informed],
  ]) {
    const { manifest } = mergeSources(sources, { warn() {} });
    expect(`${manifest.catalog}`).toBe('catalog 8');
    expect(manifest.partitions.map(({ key }) => key).sort()).toEqual(['0.0.0.7', '0.1.0.8']);
  }
});
