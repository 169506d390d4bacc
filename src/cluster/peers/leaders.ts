/** Where a partition's calls go: to its shard on this node, or to another node. */
import type { PolledMessages, SentMessages } from '../../protocol/message-data.js';
import type { RemotePartition } from '../../shards/link/remote-partition.js';
import type { Watcher } from '../../shards/link/watcher.js';
import type { Appended, HeldPoll, Listener, PollBounds, PollQuery } from '../../shards/partitions.js';
import { callByName, type Figures, type LeaderCallName } from './forwarded.js';
import type { Addressee, Forwarder } from './forwarder.js';

export interface Leader {
  readonly isLocal: boolean;
  readonly isOpen: boolean;
  /** What `watcher` knows the partition by. */
  readonly handle: number;
  readonly watcher: Watcher;
  append(messages: SentMessages, clientId: number, listener: Listener<Appended>): void;
  poll(
    query: PollQuery,
    bounds: PollBounds,
    listener: Listener<PolledMessages>,
    mayExceed: boolean,
  ): HeldPoll;
  call(name: LeaderCallName, values: readonly unknown[], listener: Listener<unknown>): void;
}

export class LocalLeader implements Leader {
  readonly isLocal = true;
  readonly isOpen = true;
  readonly handle: number;
  readonly watcher: Watcher;
  readonly #partition: RemotePartition;

  constructor(partition: RemotePartition) {
    this.handle = partition.handle;
    this.watcher = partition.watcher;
    this.#partition = partition;
  }

  append(messages: SentMessages, clientId: number, listener: Listener<Appended>): void {
    this.#partition.append(messages, clientId, listener);
  }

  poll(
    query: PollQuery,
    bounds: PollBounds,
    listener: Listener<PolledMessages>,
    mayExceed: boolean,
  ): HeldPoll {
    return this.#partition.poll(query, bounds, listener, mayExceed);
  }

  call(name: LeaderCallName, values: readonly unknown[], listener: Listener<unknown>): void {
    callByName(this.#partition, name, values).then(
      (value) => listener.succeed(value),
      (error) => listener.fail(error),
    );
  }
}

export class ForeignLeader implements Leader, Addressee {
  readonly isLocal = false;
  readonly handle: number;
  readonly watcher: Forwarder;
  readonly noteFigures: (figures: Figures) => void;
  readonly #arena: Buffer;

  constructor(forwarder: Forwarder, handle: number, arena: Buffer, noteFigures: (figures: Figures) => void) {
    this.handle = handle;
    this.watcher = forwarder;
    this.noteFigures = noteFigures;
    this.#arena = arena;
  }

  get isOpen(): boolean {
    return this.watcher.isOpen;
  }

  append(messages: SentMessages, clientId: number, listener: Listener<Appended>): void {
    this.watcher.append(this, this.#arena, messages, clientId, listener);
  }

  poll(
    query: PollQuery,
    bounds: PollBounds,
    listener: Listener<PolledMessages>,
    mayExceed: boolean,
  ): HeldPoll {
    return this.watcher.poll(this, query, bounds, listener, mayExceed);
  }

  call(name: LeaderCallName, values: readonly unknown[], listener: Listener<unknown>): void {
    this.watcher.call(this, name, values, listener);
  }
}
