/** What polls and fetches share. */
import type { FrameFormat } from '../../kernel/layouts.js';
import {
  type FetchCommand,
  NO_MESSAGES,
  type PollCommand,
  type PollResult,
  type PollStrategy,
} from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import type { PolledMessages } from '../../protocol/message-data.js';
import type { PartitionContext } from '../../protocol/records.js';
import { movesReader } from '../../shards/link/fetch.js';
import type { HeldPoll, Listener, PollBounds, PollQuery } from '../../shards/partitions.js';
import type { Client, Hold } from '../clients/client.js';
import type { Claim } from '../groups/group.js';
import type { GroupView } from '../groups/group-view.js';
import type { Call } from '../service.js';
import type { LivePartition } from '../topics/live-topic.js';
import type { View } from '../view.js';

type ReadCommand = PollCommand | FetchCommand;

/** One partition's read: the shard's query and the client's result in one allocation. */
export class Read implements PollQuery, PollResult {
  readonly clientId: number;
  readonly consumerKey: number;
  readonly strategy: PollStrategy;
  readonly value: number;
  readonly autoCommit: boolean;
  readonly format: FrameFormat;
  readonly generation: number;
  readonly partitionId: number;
  readonly context: PartitionContext;
  messages = NO_MESSAGES;
  readonly #client: Client;
  readonly #group: GroupView | undefined;
  readonly #claim: Claim<Client> | undefined;
  readonly #partition: LivePartition;

  /** A group's partition stays with its owner from here until `end`. */
  constructor(
    client: Client,
    command: ReadCommand,
    start: Pick<PollQuery, 'strategy' | 'value'>,
    partition: LivePartition,
    group: GroupView | undefined,
    claim: Claim<Client> | undefined,
  ) {
    this.clientId = client.id;
    this.consumerKey = group === undefined ? client.consumerKey(command.consumer) : group.consumerKey;
    this.strategy = start.strategy;
    this.value = start.value;
    this.#client = client;
    this.#partition = partition;
    if (start.strategy === 'last') partition.guard?.askedForNewest(client, partition.log.nextOffset);
    this.autoCommit =
      command.autoCommit && !partition.guard?.wouldSkip(this.consumerKey, this.#askedOffset());
    if (this.autoCommit && group === undefined && typeof command.consumer === 'string') {
      partition.log.nameConsumer(this.consumerKey, command.consumer);
    }
    this.format = command.format;
    this.generation = claim?.fence ?? 0;
    this.partitionId = partition.id;
    const { incarnation, metadataCommit } = partition.context;
    this.context =
      claim === undefined
        ? partition.context
        : { incarnation, ownerGeneration: claim.generation, metadataCommit };
    this.#group = group;
    this.#claim = claim;
    if (claim !== undefined) group?.pollStarted(claim);
  }

  end(messages: PolledMessages): void {
    this.messages = messages;
    const { guard } = this.#partition;
    if (guard !== undefined && movesReader(this, messages)) {
      guard.gave(this.consumerKey, this.#claim !== undefined, this.#askedOffset(), messages.nextOffset);
      // A gap may lie between the newest message and the newest offset.
      if (this.strategy === 'last') guard.askedForNewest(this.#client, messages.nextOffset);
    }
    if (this.#claim === undefined) return;
    const lastOffset = messages.count === 0 ? -1 : messages.nextOffset - 1;
    this.#group?.pollEnded(this.#claim, lastOffset, this.autoCommit);
  }

  /** Zero unless the client says where to read and messages lie before that. Only an offset can be a stale one. */
  #askedOffset(): number {
    return this.strategy === 'offset' && this.value > this.#partition.log.firstOffset ? this.value : 0;
  }
}

export function checkReadCommand(command: ReadCommand): void {
  if (command.count === 0) throw new BrokerError('invalidMessagesCount', 'Ask for at least one message.');
  if (command.consumerKind === 'externalGroup') {
    throw new BrokerError('featureUnavailable', 'An external group holds offsets, but cannot poll.');
  }
}

/** Stands between a read that may wait and its call, so that the wait is counted and can be ended. */
export class Wait<Result> implements Hold, Listener<Result> {
  readonly bounds: PollBounds;
  readonly #view: View;
  readonly #client: Client;
  readonly #group: GroupView | undefined;
  readonly #partitionIds: readonly number[];
  readonly #call: Call<Result>;
  #held: HeldPoll | undefined;
  #hasEnded = false;

  constructor(
    view: View,
    client: Client,
    command: ReadCommand,
    group: GroupView | undefined,
    partitionIds: readonly number[],
    call: Call<Result>,
  ) {
    view.clients.checkRoomToHold(client, partitionIds.length);
    // A waiting member is not silent, so a long wait would hide one that has died.
    const longestMs = group === undefined ? Infinity : view.config.groups.memberTimeoutMs;
    const { count, maxBytes, minCount, waitMs } = command;
    this.bounds = waitMs <= longestMs ? command : { count, maxBytes, minCount, waitMs: longestMs };
    this.#view = view;
    this.#client = client;
    this.#group = group;
    this.#partitionIds = partitionIds;
    this.#call = call;
  }

  get partitionCount(): number {
    return this.#partitionIds.length;
  }

  begin(held: HeldPoll): void {
    if (this.#hasEnded) return;
    this.#held = held;
    this.#call.cancel = this.cancel.bind(this);
    this.#view.clients.hold(this.#client, this);
  }

  reads(group: GroupView, partitionId: number): boolean {
    return group === this.#group && this.#partitionIds.includes(partitionId);
  }

  cancel(): void {
    const held = this.#held;
    this.#held = undefined;
    held?.cancel();
  }

  succeed(result: Result): void {
    this.#end().succeed(result);
  }

  fail(error: unknown): void {
    this.#end().fail(error);
  }

  #end(): Call<Result> {
    this.#hasEnded = true;
    this.#held = undefined;
    this.#call.cancel = undefined;
    this.#view.clients.release(this.#client, this);
    return this.#call;
  }
}
