import { Serial } from '../../base/serial.js';
import type { Partitions } from '../../shards/partitions.js';
import type { Commit } from '../catalog/catalog.js';
import type { Cleanup } from '../catalog/changes.js';
import type { CatalogState } from '../catalog/state.js';
import type { Topology } from '../cluster.js';
import type { GroupView } from '../groups/group-view.js';
import { externalGroupKey, groupKey } from './consumer-keys.js';
import { finishAll, type LiveTopics } from './live-topics.js';
import { partitionSettings } from './options.js';

export interface CleanupsOptions {
  readonly state: CatalogState;
  readonly topics: LiveTopics<GroupView>;
  readonly partitions: Pick<Partitions, 'open' | 'removeDirectory'>;
  readonly cluster?: Topology | undefined;
  warn(message: string, error: unknown): void;
}

/** Finishes the catalog's deletions. */
export class Cleanups {
  readonly #options: CleanupsOptions;
  /** Those of partitions that this run has already destroyed. */
  readonly #destroyed = new Set<number>();
  readonly #files = new Serial();
  readonly #offsets = new Serial();

  constructor(options: CleanupsOptions) {
    this.#options = options;
  }

  /**
   * Waits for the shards, then removes the files of what was deleted. It never fails: what cannot be
   * removed stays recorded, for the next change or start to try again.
   */
  settle(commit: Commit): Promise<void> {
    const { state, topics, cluster } = this.#options;
    return this.#files.run(async () => {
      // Taken first, as in a cluster other nodes' deletions arrive meanwhile.
      const due = [...state.cleanups].filter(([, { of }]) => !(cluster && of === 'group'));
      for (const cleanupId of await topics.caughtUp()) this.#destroyed.add(cleanupId);
      await this.#finish(due, commit);
    });
  }

  /** In a cluster a deleted group's offsets go only through leaders, so nothing waits for that. Call it until they have. */
  settleGroups(commit: Commit): void {
    const { state, cluster } = this.#options;
    if (!cluster?.selfId || !this.#offsets.isIdle) return;
    const due = [...state.cleanups].filter(([, { of }]) => of === 'group');
    void this.#offsets.run(() => this.#finish(due, commit));
  }

  async #finish(due: readonly [number, Cleanup][], commit: Commit): Promise<void> {
    // Newest first: a partition does not open while files of its successor lie beside its own.
    for (const [cleanupId, cleanup] of due.toReversed()) {
      try {
        if (!this.#destroyed.has(cleanupId)) await this.#clean(cleanup);
        await commit({ type: 'finishCleanup', cleanupId });
        this.#destroyed.delete(cleanupId);
      } catch (error) {
        this.#options.warn(`Cannot yet remove the files of a deleted ${cleanup.of}.`, error);
      }
    }
  }

  async #clean(cleanup: Cleanup): Promise<void> {
    const { partitions, state, cluster } = this.#options;
    if (cleanup.of === 'stream') return partitions.removeDirectory(cleanup.streamId);
    const { streamId, topicId } = cleanup;
    if (cleanup.of === 'topic') return partitions.removeDirectory(streamId, topicId);
    const entry = state.findTopic(cleanup);
    // The topic's own cleanup takes everything in it.
    if (entry === undefined) return;
    if (cleanup.of === 'group') {
      const keys = [groupKey(cleanup.groupId), externalGroupKey(cleanup.groupId)];
      const isHere = (partitionId: number) =>
        cluster?.leadershipOf({ streamId, topicId, partitionId }).replicas.includes(cluster.selfId) ?? true;
      const held = this.#options.topics.of(entry).partitions.filter(({ id }) => isHere(id));
      return finishAll(held.flatMap(({ log }) => keys.map((key) => log.deleteOffset(key))));
    }
    const settings = partitionSettings(entry.options, 1);
    const doomed = cleanup.incarnations
      .map((incarnation, index) => ({ partitionId: cleanup.firstId + index, incarnation }))
      // A successor removes the files of those before it whenever it opens.
      .filter(({ partitionId }) => partitionId >= entry.partitions.length);
    return finishAll(doomed.map((ids) => partitions.open({ streamId, topicId, settings, ...ids }).destroy()));
  }
}
