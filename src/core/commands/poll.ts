import { NO_MESSAGES, NO_PARTITION, type PollCommand, type PollResult } from '../../protocol/commands.js';
import type { PolledMessages } from '../../protocol/message-data.js';
import { NO_CONTEXT } from '../../protocol/records.js';
import type { Listener } from '../../shards/partitions.js';
import type { Client } from '../clients/client.js';
import type { Claim } from '../groups/group.js';
import { type GroupView, memberOf, notOwned, readingClaimOf } from '../groups/group-view.js';
import type { Call } from '../service.js';
import type { LivePartition, LiveTopic } from '../topics/live-topic.js';
import { Right } from '../users/rights.js';
import type { View } from '../view.js';
import type { Entry } from './entry.js';
import { groupOf, topicOf } from './lookup.js';
import { checkReadCommand, Read, Wait } from './reading.js';

const NOTHING_OWNED: PollResult = { partitionId: NO_PARTITION, context: NO_CONTEXT, messages: NO_MESSAGES };

class Poll extends Read implements Listener<PolledMessages> {
  readonly #listener: Listener<PollResult> & Pick<Call<PollResult>, 'templateFor'>;
  readonly #mustBeHeardFirst: boolean;

  constructor(
    client: Client,
    command: PollCommand,
    partition: LivePartition,
    group: GroupView | undefined,
    claim: Claim<Client> | undefined,
    listener: Listener<PollResult>,
  ) {
    super(client, command, command, partition, group, claim);
    this.#listener = listener;
    this.#mustBeHeardFirst = group !== undefined || partition.guard?.isRewound(this.consumerKey) === true;
  }

  /** A group or a guard must hear what a consumer was given before the consumer does. */
  lendSocket(): number {
    return this.#mustBeHeardFirst ? 0 : (this.#listener.templateFor?.(this) ?? 0);
  }

  succeed(messages: PolledMessages): void {
    this.end(messages);
    this.#listener.succeed(this);
  }

  fail(error: unknown): void {
    this.end(NO_MESSAGES);
    this.#listener.fail(error);
  }
}

/** Undefined if the member is to be told that there is nothing for it. */
function claimToPoll(
  topic: LiveTopic<GroupView>,
  group: GroupView,
  client: Client,
  command: PollCommand,
): Claim<Client> | undefined {
  const member = memberOf(group, client);
  if (command.partitionId === undefined) {
    const partitionId = member.rotate();
    return partitionId === undefined ? undefined : group.claimOn(partitionId);
  }
  // A member that has not yet heard of a deletion needs to sync, as after any other move.
  if (command.notOwned === 'error') topic.partition(command.partitionId, command.context.incarnation);
  const claim = readingClaimOf(group, client, command.partitionId, command.context.ownerGeneration);
  if (claim !== undefined) member.currentPartitionId = claim.partitionId;
  else if (command.notOwned === 'error') throw notOwned(group, command.partitionId);
  return claim;
}

export const poll: Entry<'poll', View> = {
  access: Right.pollMessages,
  blocks: false,
  start(view, client, command, call) {
    checkReadCommand(command);
    const topic = topicOf(view, command);
    const group = command.consumerKind === 'group' ? groupOf(topic, command.consumer) : undefined;
    const claim = group && claimToPoll(topic, group, client, command);
    if (group !== undefined && claim === undefined) {
      call.succeed(NOTHING_OWNED);
      return;
    }
    const partition =
      claim === undefined
        ? topic.partition(command.partitionId ?? 0, command.context.incarnation)
        : topic.partition(claim.partitionId);
    const wait =
      command.waitMs > 0 ? new Wait(view, client, command, group, [partition.id], call) : undefined;
    const read = new Poll(client, command, partition, group, claim, wait ?? call);
    const held = partition.log.poll(read, wait?.bounds ?? command, read);
    wait?.begin(held);
  },
};
