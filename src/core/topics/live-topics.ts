import { isDeepStrictEqual } from 'node:util';
import type { PartitionSettings, Partitions } from '../../shards/partitions.js';
import type { Commit } from '../catalog/catalog.js';
import type { Change, Cleanup, Created } from '../catalog/changes.js';
import { type CatalogState, known, type TopicEntry } from '../catalog/state.js';
import { LiveGroup } from '../groups/live-group.js';
import { CommitGuard } from './commit-guard.js';
import { externalGroupKey, groupKey } from './consumer-keys.js';
import { type LivePartition, LiveTopic } from './live-topic.js';
import { maxTopicBytes, partitionSettings } from './options.js';
import { fairShareBytes } from './size-caps.js';

export interface LiveTopicsOptions {
  readonly state: CatalogState;
  readonly partitions: Partitions;
  readonly moveTimeoutMs: number;
  /** Above every generation of an earlier run. */
  readonly firstGeneration: number;
  warn(message: string, error: unknown): void;
}

/** Keeps the open partitions and the groups in step with the catalog, and finishes its deletions. */
export class LiveTopics {
  partitionCount = 0;
  groupCount = 0;
  readonly #options: LiveTopicsOptions;
  readonly #topics = new Map<TopicEntry, LiveTopic>();
  readonly #settings = new WeakMap<LiveTopic, PartitionSettings>();
  /** What the shards have been asked to do since `settle` last ran. */
  #started: Promise<unknown>[] = [];
  /** The cleanups of partitions that this run has already destroyed. */
  readonly #destroyed = new Set<number>();
  readonly #shrinking = new Set<LivePartition>();
  #generation: number;

  constructor(options: LiveTopicsOptions) {
    this.#options = options;
    this.#generation = options.firstGeneration;
    for (const stream of options.state.streams.all()) {
      for (const entry of stream.topics.all()) this.#open(entry);
    }
    for (const partition of this.all().flatMap((topic) => topic.partitions)) {
      void partition.log.opened.then((recovered) => {
        partition.guard = recovered && new CommitGuard(recovered.nextOffset, recovered.rewoundKeys);
      });
    }
  }

  get size(): number {
    return this.#topics.size;
  }

  all(): LiveTopic[] {
    return [...this.#topics.values()];
  }

  of(entry: TopicEntry): LiveTopic {
    return known(this.#topics.get(entry));
  }

  /** Call it as each change is applied, and `settle` afterwards. */
  follow(change: Change): void {
    const { state } = this.#options;
    if (change.type === 'createTopic') {
      this.#open(known(state.findTopic({ streamId: change.streamId, topicId: change.id })));
    } else if (change.type === 'deleteStream' || change.type === 'deleteTopic') {
      for (const [entry, topic] of this.#topics) {
        if (entry.streamId === change.streamId && !state.findTopic({ ...change, topicId: entry.id })) {
          this.#close(topic);
        }
      }
    } else if ('topicId' in change) {
      const topic = this.of(known(state.findTopic(change)));
      if (change.type === 'createGroup') this.#addGroup(topic, known(topic.entry.groups.get(change.id)));
      else if (change.type === 'deleteGroup') this.#dropGroup(topic, known(topic.groups.get(change.groupId)));
      else this.#fit(topic);
    }
  }

  /**
   * Waits for the shards, then removes the files of what was deleted. It never fails: what cannot be
   * removed stays recorded, for the next change or start to try again.
   */
  async settle(commit: Commit): Promise<void> {
    await Promise.all(this.#started.splice(0));
    // Newest first: a partition does not open while files of its successor lie beside its own.
    for (const [cleanupId, cleanup] of [...this.#options.state.cleanups].reverse()) {
      try {
        if (!this.#destroyed.has(cleanupId)) await this.#clean(cleanup);
        await commit({ type: 'finishCleanup', cleanupId });
        this.#destroyed.delete(cleanupId);
      } catch (error) {
        this.#options.warn(`Cannot yet remove the files of a deleted ${cleanup.of}.`, error);
      }
    }
  }

  /** Call it at each retention interval. */
  enforceSizeCaps(): void {
    for (const { entry, partitions } of this.#topics.values()) {
      const capBytes = maxTopicBytes(entry.options);
      if (capBytes === Infinity) continue;
      const shareBytes = fairShareBytes(
        partitions.map(({ log }) => log.sizeBytes),
        capBytes,
      );
      for (const partition of partitions) {
        if (partition.log.sizeBytes <= shareBytes || this.#shrinking.has(partition)) continue;
        this.#shrinking.add(partition);
        // The shard logs what its disk refuses, and the next interval tries again.
        const done = () => this.#shrinking.delete(partition);
        partition.log.shrinkTo(shareBytes).then(done, done);
      }
    }
  }

  #open(entry: TopicEntry): void {
    const topic = new LiveTopic(entry);
    this.#topics.set(entry, topic);
    this.#fit(topic);
    for (const group of entry.groups.all()) this.#addGroup(topic, group);
  }

  #close(topic: LiveTopic): void {
    this.#topics.delete(topic.entry);
    for (const group of topic.groups.values()) this.#dropGroup(topic, group);
    this.#watch(this.#destroyFrom(topic, 0), 'Cannot remove a deleted partition.');
  }

  /** Opens, destroys and configures partitions until they match the topic's entry. */
  #fit(topic: LiveTopic): void {
    const { streamId, id: topicId, partitions: wanted, options } = topic.entry;
    const formerCount = topic.partitions.length;
    if (wanted.length < formerCount) {
      const cleanupId = this.#options.state.commit;
      const destroying = this.#destroyFrom(topic, wanted.length).then(() => this.#destroyed.add(cleanupId));
      this.#watch(destroying, 'Cannot remove a deleted partition.');
    }

    const settings = partitionSettings(options, wanted.length);
    if (!isDeepStrictEqual(settings, this.#settings.get(topic))) {
      this.#settings.set(topic, settings);
      const configuring = finishAll(topic.partitions.map(({ log }) => log.configure(settings)));
      this.#watch(configuring, "Cannot give a partition its topic's new settings.");
    }

    for (const { createdAt, incarnation } of wanted.slice(formerCount)) {
      const id = topic.partitions.length;
      const log = this.#options.partitions.open({
        streamId,
        topicId,
        partitionId: id,
        incarnation,
        settings,
      });
      const context = { incarnation, ownerGeneration: 0, metadataCommit: incarnation };
      topic.partitions.push({ id, createdAt, context, log, guard: undefined });
      this.partitionCount += 1;
      this.#started.push(log.opened);
    }
    if (wanted.length === formerCount) return;
    for (const group of topic.groups.values()) group.resize(wanted.length);
  }

  #destroyFrom(topic: LiveTopic, firstId: number): Promise<void> {
    const doomed = topic.partitions.splice(firstId);
    this.partitionCount -= doomed.length;
    return finishAll(doomed.map(({ log }) => log.destroy()));
  }

  #addGroup(topic: LiveTopic, entry: Created): void {
    const group = new LiveGroup(entry, topic.entry, this.#options.moveTimeoutMs, () => ++this.#generation);
    topic.groups.set(entry.id, group);
    this.groupCount += 1;
  }

  #dropGroup(topic: LiveTopic, group: LiveGroup): void {
    topic.groups.delete(group.entry.id);
    this.groupCount -= 1;
    group.dismiss([...group.members.keys()]);
  }

  #watch(work: Promise<unknown>, complaint: string): void {
    this.#started.push(work.catch((error) => this.#options.warn(complaint, error)));
  }

  async #clean(cleanup: Cleanup): Promise<void> {
    const { partitions, state } = this.#options;
    if (cleanup.of === 'stream') return partitions.removeDirectory(cleanup.streamId);
    const { streamId, topicId } = cleanup;
    if (cleanup.of === 'topic') return partitions.removeDirectory(streamId, topicId);
    const entry = state.findTopic(cleanup);
    // The topic's own cleanup takes everything in it.
    if (entry === undefined) return;
    if (cleanup.of === 'group') {
      const keys = [groupKey(cleanup.groupId), externalGroupKey(cleanup.groupId)];
      return finishAll(
        this.of(entry).partitions.flatMap(({ log }) => keys.map((key) => log.deleteOffset(key))),
      );
    }
    const settings = partitionSettings(entry.options, 1);
    const doomed = cleanup.incarnations
      .map((incarnation, index) => ({ partitionId: cleanup.firstId + index, incarnation }))
      // A successor removes the files of those before it whenever it opens.
      .filter(({ partitionId }) => partitionId >= entry.partitions.length);
    return finishAll(doomed.map((ids) => partitions.open({ streamId, topicId, settings, ...ids }).destroy()));
  }
}

/** As `Promise.all`, but nothing is still running when it fails. */
export async function finishAll(work: readonly Promise<unknown>[]): Promise<void> {
  for (const outcome of await Promise.allSettled(work)) {
    if (outcome.status === 'rejected') throw outcome.reason;
  }
}
