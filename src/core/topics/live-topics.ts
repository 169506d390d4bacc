import { isDeepStrictEqual } from 'node:util';
import type { PartitionSettings, Partitions, Recovered } from '../../shards/partitions.js';
import type { Change, Created, OfTopic } from '../catalog/changes.js';
import { type CatalogState, known, type TopicEntry } from '../catalog/state.js';
import type { GroupView } from '../groups/group-view.js';
import type { OfConsumer } from '../views/messages.js';
import { CommitGuard } from './commit-guard.js';
import { type LivePartition, LiveTopic } from './live-topic.js';
import { partitionSettings } from './options.js';

export interface LiveTopicsOptions<Group> {
  readonly state: CatalogState;
  readonly partitions: Pick<Partitions, 'open'>;
  newGroup(entry: Created, topic: TopicEntry): Group;
  readonly guardsCommits: boolean;
  unguarded(consumer: OfConsumer): void;
  /** If given, a deleted partition is destroyed only once it resolves. */
  unreachable?: (() => Promise<void>) | undefined;
  warn(message: string, error: unknown): void;
}

/** Keeps the open partitions and the groups in step with the catalog. */
export class LiveTopics<Group extends GroupView> {
  partitionCount = 0;
  groupCount = 0;
  readonly #options: LiveTopicsOptions<Group>;
  readonly #topics = new Map<TopicEntry, LiveTopic<Group>>();
  readonly #settings = new WeakMap<LiveTopic<Group>, PartitionSettings>();
  /** What the shards have been asked to do since `caughtUp` last ran. */
  #started: Promise<unknown>[] = [];
  /** The cleanups of partitions that this run has already destroyed. */
  readonly #destroyed: number[] = [];

  constructor(options: LiveTopicsOptions<Group>) {
    this.#options = options;
    for (const stream of options.state.streams.all()) {
      for (const entry of stream.topics.all()) this.#open(entry);
    }
    for (const { entry, partitions } of this.all()) {
      for (const partition of partitions)
        void partition.log.opened.then((recovered) => recovered && this.#guard(entry, partition, recovered));
    }
  }

  get size(): number {
    return this.#topics.size;
  }

  all(): LiveTopic<Group>[] {
    return [...this.#topics.values()];
  }

  of(entry: TopicEntry): LiveTopic<Group> {
    return known(this.#topics.get(entry));
  }

  find(ids: OfTopic): LiveTopic<Group> | undefined {
    const entry = this.#options.state.findTopic(ids);
    return entry && this.of(entry);
  }

  /** Call it as each change is applied, and `caughtUp` afterwards. */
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

  /** Resolves once the shards have done what the changes so far ask. Returns the cleanups that this leaves done. */
  async caughtUp(): Promise<readonly number[]> {
    await Promise.all(this.#started.splice(0));
    return this.#destroyed.splice(0);
  }

  /** Another thread has lifted its guard on the consumer. */
  unguard(consumer: OfConsumer): void {
    this.find(consumer)?.partitions[consumer.partitionId]?.guard?.forget(
      consumer.consumerKey,
      consumer.isMember,
    );
  }

  #guard({ streamId, id: topicId }: TopicEntry, partition: LivePartition, recovered: Recovered): void {
    if (!this.#options.guardsCommits) return;
    const released = (consumerKey: number, isMember: boolean) =>
      this.#options.unguarded({ streamId, topicId, partitionId: partition.id, consumerKey, isMember });
    partition.guard = new CommitGuard(recovered.nextOffset, recovered.rewoundKeys, released);
  }

  #open(entry: TopicEntry): void {
    const topic = new LiveTopic<Group>(entry);
    this.#topics.set(entry, topic);
    this.#fit(topic);
    for (const group of entry.groups.all()) this.#addGroup(topic, group);
  }

  #close(topic: LiveTopic<Group>): void {
    this.#topics.delete(topic.entry);
    for (const group of topic.groups.values()) this.#dropGroup(topic, group);
    this.#watch(this.#destroyFrom(topic, 0), 'Cannot remove a deleted partition.');
  }

  /** Opens, destroys and configures partitions until they match the topic's entry. */
  #fit(topic: LiveTopic<Group>): void {
    const { streamId, id: topicId, partitions: wanted, options } = topic.entry;
    const formerCount = topic.partitions.length;
    if (wanted.length < formerCount) {
      const cleanupId = this.#options.state.commit;
      const destroying = this.#destroyFrom(topic, wanted.length).then(() => this.#destroyed.push(cleanupId));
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
      const partition: LivePartition = { id, createdAt, context, log, guard: undefined };
      if (log.local) log.onRecovered = (recovered) => this.#guard(topic.entry, partition, recovered);
      topic.partitions.push(partition);
      this.partitionCount += 1;
      this.#started.push(log.opened);
    }
    if (wanted.length === formerCount) return;
    for (const group of topic.groups.values()) group.resize(wanted.length);
  }

  #destroyFrom(topic: LiveTopic<Group>, firstId: number): Promise<void> {
    const doomed = topic.partitions.splice(firstId);
    this.partitionCount -= doomed.length;
    const destroy = () => finishAll(doomed.map(({ log }) => log.destroy()));
    return this.#options.unreachable?.().then(destroy) ?? destroy();
  }

  #addGroup(topic: LiveTopic<Group>, entry: Created): void {
    const group = this.#options.newGroup(entry, topic.entry);
    topic.groups.set(entry.id, group);
    this.groupCount += 1;
  }

  #dropGroup(topic: LiveTopic<Group>, group: Group): void {
    topic.groups.delete(group.entry.id);
    this.groupCount -= 1;
    group.dissolve();
  }

  #watch(work: Promise<unknown>, complaint: string): void {
    this.#started.push(work.catch((error) => this.#options.warn(complaint, error)));
  }
}

/** As `Promise.all`, but nothing is still running when it fails. */
export async function finishAll(work: readonly Promise<unknown>[]): Promise<void> {
  for (const outcome of await Promise.allSettled(work)) {
    if (outcome.status === 'rejected') throw outcome.reason;
  }
}
