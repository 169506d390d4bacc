import assert from 'node:assert';
import type { OfTopic } from '../../core/catalog/changes.js';
import type { Leadership } from '../../core/cluster.js';
import type { NodeId, PartitionIds } from '../../shards/roles.js';
import { LayoutTable } from './assignments.js';
import type { ClusterChange, ClusterSnapshot, Start, StoredNode } from './changes.js';
import {
  copyOn,
  isAwaited,
  isTrusted,
  type Layout,
  NOBODY,
  Standing,
  unpack,
  withoutCopy,
  withoutLeader,
  withStanding,
} from './layout.js';
import { Load } from './load.js';
import { slotOf } from './owners.js';

/** One object for as long as the partition exists, or until a snapshot is restored. */
export interface PartitionState extends PartitionIds {
  layout: Layout;
  isGone: boolean;
}

export interface TopicState extends OfTopic {
  /** How many copies are wanted. With fewer nodes, there are fewer. */
  copyCount: number;
  readonly partitions: PartitionState[];
}

/** What an entry changed. */
export interface Touched {
  /** With the nodes, any partition may have changed. */
  hasNodes: boolean;
  /** A topic may want another count of copies, which changes no partition yet. */
  hasTopics: boolean;
  /** Those that are gone too. */
  readonly partitions: PartitionState[];
}

const NO_LEADERSHIP: Leadership = { leader: undefined, epoch: 0, replicas: [], inSync: [] };
const STANDING_AFTER: Record<Start, Standing> = {
  clean: Standing.stopped,
  restarted: Standing.restarted,
  rebooted: Standing.rebooted,
  wiped: Standing.behind,
};
const keyOf = (streamId: number, topicId: number) => `${streamId}/${topicId}`;

function afterStart(layout: Layout, node: NodeId, start: Start): Layout {
  const copy = copyOn(layout, node);
  const leaderless = withoutLeader(layout, node);
  if (copy === undefined || !isAwaited(copy)) return leaderless;
  const standing = STANDING_AFTER[start];
  return standing > copy.standing ? withStanding(leaderless, node, standing) : leaderless;
}

/** Nodes, copies, leaders and shared values. The same changes always give the same state. */
export class ClusterState {
  /** The number of the last entry that was applied. */
  entry = 0;
  /** The number of the last entry that changed which nodes are up, or who owns a key. */
  term = 0;
  nextNodeId: NodeId = 1;
  /** Of any partition that there ever was. */
  highestEpoch = 0;
  slots: readonly NodeId[] = [];
  load = new Load();
  readonly nodes = new Map<NodeId, StoredNode>();
  readonly values = new Map<string, unknown>();
  readonly #topics = new Map<string, TopicState>();
  readonly #listeners = new Set<(touched: Touched) => void>();

  topics(): Iterable<TopicState> {
    return this.#topics.values();
  }

  *partitions(): Iterable<PartitionState> {
    for (const topic of this.#topics.values()) yield* topic.partitions;
  }

  topic({ streamId, topicId }: OfTopic): TopicState | undefined {
    return this.#topics.get(keyOf(streamId, topicId));
  }

  partition(ids: PartitionIds): PartitionState | undefined {
    return this.topic(ids)?.partitions[ids.partitionId];
  }

  /** A node that is stopping still serves, but is given nothing new. */
  isUp(id: NodeId): boolean {
    return this.nodes.get(id)?.status === 'up';
  }

  isDown(id: NodeId): boolean {
    return (this.nodes.get(id)?.status ?? 'down') === 'down';
  }

  leadershipOf(ids: PartitionIds): Leadership {
    const layout = this.partition(ids)?.layout;
    if (layout === undefined) return NO_LEADERSHIP;
    return {
      leader: this.isDown(layout.leader) ? undefined : layout.leader,
      epoch: layout.epoch,
      replicas: layout.copies.map(({ node }) => node),
      inSync: layout.copies.filter(isTrusted).map(({ node }) => node),
    };
  }

  ownerOf(key: string): NodeId | undefined {
    const owner = this.slots[slotOf(key)] ?? NOBODY;
    return this.isDown(owner) ? undefined : owner;
  }

  /** Hears of each entry once it is applied. It returns what ends that. */
  onChange(listener: (touched: Touched) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /** False if a change is of a type that this release does not know. The state is then of no further use. */
  apply(changes: readonly ClusterChange[], entry: number): boolean {
    const touched: Touched = { hasNodes: false, hasTopics: false, partitions: [] };
    this.entry = entry;
    if (!changes.every((change) => this.#apply(change, touched))) return false;
    if (touched.hasNodes) this.term = entry;
    for (const listener of this.#listeners) listener(touched);
    return true;
  }

  snapshot(): ClusterSnapshot {
    const table = new LayoutTable();
    const topics = Array.from(this.#topics.values(), ({ streamId, topicId, copyCount, partitions }) =>
      [streamId, topicId, copyCount].concat(partitions.map(({ layout }) => table.placeOf(layout))),
    );
    const { entry, term, nextNodeId, highestEpoch, slots } = this;
    const [nodes, values] = [[...this.nodes.values()], [...this.values]];
    return { entry, term, nextNodeId, highestEpoch, nodes, slots, layouts: table.layouts, topics, values };
  }

  /** Replaces all that it holds. */
  restore(snapshot: ClusterSnapshot): this {
    const touched: Touched = { hasNodes: true, hasTopics: true, partitions: [] };
    for (const topic of this.#topics.values()) this.#resize(topic, 0, [], touched);
    for (const map of [this.#topics, this.nodes, this.values]) map.clear();
    const layouts = snapshot.layouts.map(unpack);
    for (const [streamId = 0, topicId = 0, copyCount = 1, ...places] of snapshot.topics) {
      const pattern = places.map((place) => layouts[place] as Layout);
      this.#resize(this.#setTopic({ streamId, topicId }, copyCount), pattern.length, pattern, touched);
    }
    for (const node of snapshot.nodes) this.nodes.set(node.id, node);
    for (const [key, value] of snapshot.values) this.values.set(key, value);
    const { entry, term, nextNodeId, highestEpoch, slots } = snapshot;
    Object.assign(this, { entry, term, nextNodeId, highestEpoch, slots });
    for (const listener of this.#listeners) listener(touched);
    return this;
  }

  #apply(change: ClusterChange, touched: Touched): boolean {
    switch (change.type) {
      case 'assign':
        this.#assign(change.layouts.map(unpack), change.topics, touched);
        return true;
      case 'topic':
        touched.hasTopics = true;
        this.#resize(
          this.#setTopic(change, change.copyCount),
          change.partitionCount,
          change.pattern.map(unpack),
          touched,
        );
        return true;
      case 'dropTopics':
        this.#dropTopics(change.streamId, change.topicId, touched);
        return true;
      case 'value':
        if (change.value === undefined) this.values.delete(change.key);
        else this.values.set(change.key, change.value);
        return true;
      case 'barrier':
        return true;
      default:
        touched.hasNodes = true;
        return this.#applyToNodes(change);
    }
  }

  #applyToNodes(change: ClusterChange): boolean {
    if (change.type === 'join') {
      const { node, start } = change;
      this.nodes.set(node.id, node);
      this.nextNodeId = Math.max(this.nextNodeId, node.id + 1);
      this.#mapLayouts((layout) => afterStart(layout, node.id, start));
    } else if (change.type === 'remove') {
      this.nodes.delete(change.id);
      this.#mapLayouts((layout) => withoutCopy(layout, change.id));
    } else if (change.type === 'status') this.#changeNode(change.id, { status: change.status });
    else if (change.type === 'drain') this.#changeNode(change.id, { isDraining: change.isDraining });
    else if (change.type === 'advertise') this.#changeNode(change.id, { advertised: change.advertised });
    else if (change.type === 'owners') this.slots = change.slots;
    else return false;
    return true;
  }

  #changeNode(id: NodeId, fields: Partial<StoredNode>): void {
    const node = this.nodes.get(id);
    assert(node, 'a change names a node that is not there');
    this.nodes.set(id, { ...node, ...fields });
  }

  #setTopic({ streamId, topicId }: OfTopic, copyCount: number): TopicState {
    const topic = this.topic({ streamId, topicId }) ?? { streamId, topicId, copyCount, partitions: [] };
    topic.copyCount = copyCount;
    this.#topics.set(keyOf(streamId, topicId), topic);
    return topic;
  }

  #dropTopics(streamId: number, topicId: number | undefined, touched: Touched): void {
    for (const [key, topic] of this.#topics) {
      if (topic.streamId !== streamId || (topicId ?? topic.topicId) !== topic.topicId) continue;
      this.#resize(topic, 0, [], touched);
      this.#topics.delete(key);
    }
  }

  #resize(
    { streamId, topicId, partitions }: TopicState,
    count: number,
    pattern: Layout[],
    touched: Touched,
  ): void {
    for (const partition of partitions.splice(count)) {
      this.load.add(partition.layout, -1);
      partition.isGone = true;
      touched.partitions.push(partition);
    }
    for (let added = 0; partitions.length < count; added++) {
      const layout = pattern[added % pattern.length];
      assert(layout, 'new partitions have no layout');
      const partition = { streamId, topicId, partitionId: partitions.length, layout, isGone: false };
      this.#count(layout);
      partitions.push(partition);
      touched.partitions.push(partition);
    }
  }

  #assign(layouts: Layout[], topics: readonly (readonly number[])[], touched: Touched): void {
    for (const [streamId = 0, topicId = 0, ...pairs] of topics) {
      const partitions = this.topic({ streamId, topicId })?.partitions;
      for (let at = 0; at < pairs.length; at += 2) {
        const partition = partitions?.[pairs[at] as number];
        assert(partition, 'a change names a partition that is not there');
        this.#setLayout(partition, layouts[pairs[at + 1] as number] as Layout);
        touched.partitions.push(partition);
      }
    }
  }

  #mapLayouts(change: (layout: Layout) => Layout): void {
    const changed = new Map<Layout, Layout>();
    for (const partition of this.partitions()) {
      const layout = changed.get(partition.layout) ?? change(partition.layout);
      changed.set(partition.layout, layout);
      if (layout !== partition.layout) this.#setLayout(partition, layout);
    }
  }

  #setLayout(partition: PartitionState, layout: Layout): void {
    this.load.add(partition.layout, -1);
    this.#count(layout);
    partition.layout = layout;
  }

  #count(layout: Layout): void {
    this.load.add(layout, 1);
    this.highestEpoch = Math.max(this.highestEpoch, layout.epoch);
  }
}
