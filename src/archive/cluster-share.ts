import type { Cluster } from '../core/cluster.js';
import { parsePartitionKey } from '../log/data-directory.js';
import type { Partition } from '../shards/partitions.js';
import type { Share, ShareFindings } from './archiver.js';

const ASK_COMPLETE = 'archive.complete';
const MAX_ASKED_AT_ONCE = 1000;

/** Which partitions this node is to archive, and when it may drop those that have moved away. */
export class ClusterShare {
  readonly #cluster: Cluster;
  #complete = new Set<string>();
  #released = new Set<string>();
  #isAsking = false;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
    cluster.calls.handle<string[]>(ASK_COMPLETE, (keys) => keys.filter((key) => this.#complete.has(key)));
  }

  /** `copies` are the partitions as this node's shards have them. */
  current(copies: ReadonlyMap<string, Partition>): Share {
    const { identity, selfId } = this.#cluster;
    const committed = new Map<string, number>();
    const inSync = new Set<string>();
    for (const [key, copy] of copies) {
      const leadership = this.#cluster.leadershipOf(parsePartitionKey(key));
      if (leadership.replicas.includes(selfId)) committed.set(key, copy.nextOffset);
      if (leadership.inSync.includes(selfId)) inSync.add(key);
    }
    const released = this.#released;
    this.#released = new Set();
    return { cluster: identity, committed, inSync, released };
  }

  hear(findings: ShareFindings | undefined): void {
    this.#complete = new Set(findings?.complete);
    if (findings === undefined || findings.departed.length === 0 || this.#isAsking) return;
    this.#isAsking = true;
    // A node that does not answer is asked again after the next round.
    void this.#release(findings.departed.slice(0, MAX_ASKED_AT_ONCE)).finally(() => {
      this.#isAsking = false;
    });
  }

  async #release(keys: readonly string[]): Promise<void> {
    const cluster = this.#cluster;
    const replicasOf = (key: string) => cluster.leadershipOf(parsePartitionKey(key)).replicas;
    const complete = new Map<number, Set<string>>();
    for (const node of new Set(keys.flatMap(replicasOf))) {
      const answer = await cluster.calls.call<string[]>(node, ASK_COMPLETE, keys).catch(() => []);
      complete.set(node, new Set(answer));
    }
    for (const key of keys) {
      const replicas = replicasOf(key);
      if (replicas.length > 0 && replicas.every((node) => complete.get(node)?.has(key)))
        this.#released.add(key);
    }
  }
}
