import { KEY_HASHES, type KeyHashName } from '../../kernel/key-hash.js';
import { BrokerError } from '../../protocol/errors.js';
import type { SentMessages } from '../../protocol/message-data.js';
import type { PartitionContext } from '../../protocol/records.js';
import type { Partition } from '../../shards/partitions.js';
import type { TopicEntry } from '../catalog/state.js';
import type { GroupView } from '../groups/group-view.js';
import type { LiveGroup } from '../groups/live-group.js';
import type { CommitGuard } from './commit-guard.js';
import { isCompacted, keyHeaderOf, optionValue } from './options.js';
import { sentKeys } from './sent-keys.js';

export interface LivePartition {
  readonly id: number;
  readonly createdAt: number;
  /** As a reader outside any group sees it. */
  readonly context: PartitionContext;
  readonly log: Partition;
  /** Set if the partition is older than this run of the broker. */
  guard: CommitGuard | undefined;
}

/** A topic of the running broker: its open partitions and its groups' members. */
export class LiveTopic<Group extends GroupView = LiveGroup> {
  readonly entry: TopicEntry;
  readonly partitions: LivePartition[] = [];
  readonly groups = new Map<number, Group>();
  readonly #hash: (key: Uint8Array) => number;
  #turn = 0;

  constructor(entry: TopicEntry) {
    this.entry = entry;
    this.#hash = KEY_HASHES[optionValue(entry.options, 'key_hash') as KeyHashName];
  }

  /** `incarnation` is the one that the client means, or zero for whichever there is. */
  partition(id: number, incarnation = 0): LivePartition {
    const partition = this.partitions[id];
    if (partition === undefined) {
      throw new BrokerError('partitionNotFound', `Topic ${this.#quotedName()} has no partition ${id}.`);
    }
    if (incarnation !== 0 && incarnation !== partition.context.incarnation) {
      const message = `Partition ${id} of topic ${this.#quotedName()} was deleted and created again.`;
      throw new BrokerError('staleIncarnation', message);
    }
    return partition;
  }

  /** The key's partition, or without a key the next in turn. On a compacted topic, the messages' keys come first. */
  route(key: Uint8Array | undefined, messages: SentMessages): LivePartition {
    const count = this.partitions.length;
    if (count === 0) throw new BrokerError('noPartitions', `Topic ${this.#quotedName()} has no partitions.`);
    const home = count > 1 && isCompacted(this.entry.options) ? this.#homeOf(messages, key) : undefined;
    if (home !== undefined) return this.partition(home);
    if (key !== undefined) return this.partition(this.#hash(key) % count);
    const id = this.#turn % count;
    this.#turn = id + 1;
    return this.partition(id);
  }

  /** Compaction sees one partition at a time, so a value outside its key's partition would outlive its tombstone. */
  #homeOf(messages: SentMessages, routingKey: Uint8Array | undefined): number | undefined {
    const name = keyHeaderOf(this.entry.options);
    const keyHeader = name === undefined ? undefined : Buffer.from(name);
    const count = this.partitions.length;
    const sharedId = routingKey && this.#hash(routingKey) % count;
    let home: number | undefined;
    for (const key of sentKeys(this.partition(0).log.arena, messages, keyHeader)) {
      const id = key === undefined ? sharedId : this.#hash(key) % count;
      // The shard refuses a batch in which a message has no key.
      if (id === undefined) return undefined;
      home ??= id;
      if (id === home) continue;
      throw new BrokerError(
        'keysInSeveralPartitions',
        `Topic ${this.#quotedName()} is compacted, and the keys of this batch belong to different partitions. Nothing was stored. Send each key in a batch of its own.`,
      );
    }
    return home;
  }

  #quotedName(): string {
    return JSON.stringify(this.entry.name);
  }
}
