import assert from 'node:assert';

/**
 * What can befall a node, with its weight. Each does its harm, and returns what mends it. Cuts are mended all
 * together, by the network.
 */
export const FAULTS = {
  kill: [
    5,
    async ({ node }) => {
      await node.kill();
      return () => node.start();
    },
  ],
  'clean restart': [
    2,
    async ({ node }) => {
      assert.equal(await node.stop(), 0, `${node.name} did not stop cleanly`);
      return () => node.start();
    },
  ],
  wipe: [
    1,
    async ({ node }) => {
      await node.wipe();
      return () => node.start();
    },
  ],
  freeze: [
    5,
    ({ node }) => {
      node.freeze();
      return () => node.thaw();
    },
  ],
  'cut from all': [
    4,
    ({ node, others, cluster }) => cluster.network.isolate(node, [...others, cluster.etcd]),
  ],
  'cut from the nodes': [2, ({ node, others, cluster }) => cluster.network.isolate(node, others)],
  'cut from one node': [2, ({ node, others, cluster }) => cluster.network.isolate(node, others.slice(0, 1))],
  'cut from one node and etcd': [
    3,
    ({ node, others, cluster }) => cluster.network.isolate(node, [others[0], cluster.etcd]),
  ],
  'cut from etcd': [2, ({ node, cluster }) => cluster.network.isolate(node, [cluster.etcd])],
  mute: [
    2,
    ({ node, others, cluster }) => {
      for (const other of others) cluster.network.cut(node, other);
    },
  ],
  deaf: [
    2,
    ({ node, others, cluster }) => {
      for (const other of others) cluster.network.cut(other, node);
    },
  ],
};

/** One of `names`, by weight. */
export function pickFault(random, names) {
  return random.pick(names.flatMap((name) => Array(FAULTS[name][0]).fill(name)));
}
