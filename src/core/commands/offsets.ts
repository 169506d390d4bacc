import type { AtOffset } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import type { Client } from '../clients/client.js';
import type { Claim } from '../groups/group.js';
import type { LiveGroup } from '../groups/live-group.js';
import { externalGroupKey } from '../topics/consumer-keys.js';
import type { LivePartition, LiveTopic } from '../topics/live-topic.js';
import { Right } from '../users/rights.js';
import type { Core } from './core.js';
import { currentOffset } from './describe.js';
import { concurrent, type Entries } from './entry.js';
import { findGroup, findTopic, groupOf, topicOf } from './lookup.js';

interface Place {
  readonly partition: LivePartition;
  readonly consumerKey: number;
  /** Set if the offset is a group's own. */
  readonly group?: LiveGroup;
}

/** Undefined for a group member that names no partition and owns none. */
function placeIn(topic: LiveTopic, client: Client, command: AtOffset): Place | undefined {
  const { consumerKind, consumer, context } = command;
  if (consumerKind !== 'group') {
    const consumerKey =
      consumerKind === 'consumer'
        ? client.consumerKey(consumer)
        : externalGroupKey(groupOf(topic, consumer).entry.id);
    return { partition: topic.partition(command.partitionId ?? 0, context.incarnation), consumerKey };
  }
  const group = groupOf(topic, consumer);
  let { partitionId } = command;
  if (partitionId === undefined) {
    const member = group.memberFor(client);
    partitionId = member.currentPartitionId ?? member.partitionIds[0];
  }
  if (partitionId === undefined) return undefined;
  return {
    partition: topic.partition(partitionId, context.incarnation),
    consumerKey: group.consumerKey,
    group,
  };
}

/** While a group has members, only a partition's owner may change the group's offset there. */
function placeToChange(core: Core, client: Client, command: AtOffset): Place & { claim?: Claim<Client> } {
  const place = placeIn(topicOf(core, command), client, command);
  if (place === undefined) throw new BrokerError('partitionNotOwned', 'This member owns no partition.');
  const { group, partition } = place;
  const { ownerGeneration } = command.context;
  if (group === undefined || (group.members.size === 0 && ownerGeneration === 0)) return place;
  const claim = group.claimOf(client, partition.id, ownerGeneration);
  if (claim === undefined) throw group.notOwned(partition.id);
  return { ...place, claim };
}

export const offsetCommands: Entries<'getOffset' | 'storeOffset' | 'deleteOffset'> = {
  getOffset: concurrent(Right.pollMessages, async ({ core, client, command }) => {
    const topic = findTopic(core, command);
    if (command.consumerKind !== 'consumer' && !findGroup(topic, command.consumer)) return undefined;
    const place = topic && placeIn(topic, client, command);
    if (place === undefined) return undefined;
    const { id, log } = place.partition;
    const storedOffset = await log.storedOffset(place.consumerKey);
    if (storedOffset === undefined) return undefined;
    return { partitionId: id, currentOffset: currentOffset(log), storedOffset };
  }),

  storeOffset: concurrent(Right.pollMessages, async ({ core, client, command }) => {
    const { partition, consumerKey, group, claim } = placeToChange(core, client, command);
    await partition.log.storeOffset(consumerKey, command.offset, command.consumerKind !== 'externalGroup');
    if (claim !== undefined) group?.committed(claim, command.offset);
  }),

  deleteOffset: concurrent(Right.pollMessages, async ({ core, client, command }) => {
    const { partition, consumerKey } = placeToChange(core, client, command);
    if (await partition.log.deleteOffset(consumerKey)) return;
    const message = `No offset is stored for ${JSON.stringify(command.consumer)} in partition ${partition.id}.`;
    throw new BrokerError('consumerOffsetNotFound', message);
  }),
};
