import type { AtOffset, Commands } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import { NO_CONTEXT } from '../../protocol/records.js';
import type { Client } from '../clients/client.js';
import type { Claim } from '../groups/group.js';
import { claimOf, type GroupView, memberOf, notOwned } from '../groups/group-view.js';
import { externalGroupKey } from '../topics/consumer-keys.js';
import type { LivePartition, LiveTopic } from '../topics/live-topic.js';
import { Right } from '../users/rights.js';
import type { View } from '../view.js';
import { currentOffset } from './describe.js';
import { concurrent, type Entries } from './entry.js';
import { findGroup, findTopic, groupOf, topicOf } from './lookup.js';

interface Place {
  readonly partition: LivePartition;
  readonly consumerKey: number;
  /** Set if the offset is a group's own. */
  readonly group?: GroupView;
}

/** Undefined for a group member that names no partition and owns none. */
function placeIn(topic: LiveTopic<GroupView>, client: Client, command: AtOffset): Place | undefined {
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
    const member = memberOf(group, client);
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
function placeToChange(view: View, client: Client, command: AtOffset): Place & { claim?: Claim<Client> } {
  const place = placeIn(topicOf(view, command), client, command);
  if (place === undefined) throw new BrokerError('partitionNotOwned', 'This member owns no partition.');
  const { group, partition } = place;
  if (command.consumerKind === 'consumer' && typeof command.consumer === 'string')
    partition.log.nameConsumer(place.consumerKey, command.consumer);
  const { ownerGeneration } = command.context;
  if (group === undefined || (group.memberCount === 0 && ownerGeneration === 0)) return place;
  const claim = claimOf(group, client, partition.id, ownerGeneration);
  if (claim === undefined) throw notOwned(group, partition.id);
  return { ...place, claim };
}

/** Nobody has handled message 0 of an empty partition, so `next` must still begin with it. */
function isEarly({ log }: LivePartition, command: Commands['storeOffset']): boolean {
  return command.allowsEmptyPartition === true && command.offset === 0 && log.nextOffset === 0;
}

/** Any answer of the leader brings the partition's figures, and its guard if it is to have one. */
function mustHearLeader(partition: LivePartition, command: Commands['storeOffset']): boolean {
  const { isLocated, isLedHere } = partition.log;
  return isLocated === false || (isLedHere === false && isEarly(partition, command));
}

export type OffsetKind =
  'getOffset' | 'storeOffset' | 'deleteOffset' | 'getPositions' | 'countMessages' | 'commit';

export const offsetCommands: Entries<OffsetKind, View> = {
  getOffset: concurrent(Right.pollMessages, async ({ view, client, command }) => {
    const topic = findTopic(view, command);
    if (command.consumerKind !== 'consumer' && !findGroup(topic, command.consumer)) return undefined;
    const place = topic && placeIn(topic, client, command);
    if (place === undefined) return undefined;
    const { id, log } = place.partition;
    let storedOffset = await log.storedOffset(place.consumerKey);
    if (storedOffset === undefined && command.allowsEmptyPartition) {
      const { storedNext } = await log.position(place.consumerKey, []);
      if (storedNext === 0) storedOffset = 0;
    }
    if (storedOffset === undefined) return undefined;
    return { partitionId: id, currentOffset: currentOffset(log), storedOffset };
  }),

  storeOffset: {
    ...concurrent<'storeOffset', View>(Right.pollMessages, async ({ view, client, command }) => {
      const { partition, consumerKey, group, claim } = placeToChange(view, client, command);
      if (mustHearLeader(partition, command)) await partition.log.storedOffset(consumerKey);
      const offset = isEarly(partition, command) ? -1 : command.offset;
      // An offset below the oldest message hides none. An attached connection commits what another has polled.
      if (offset >= partition.log.firstOffset && client.attachedTo === 0)
        partition.guard?.checkCommit(client, consumerKey, claim !== undefined, offset);
      await partition.log.storeOffset(
        consumerKey,
        offset,
        command.consumerKind !== 'externalGroup',
        claim?.fence,
      );
      if (claim !== undefined) await group?.committed(claim, offset);
    }),
    blocksInCluster(view, client, command) {
      const place = placeIn(topicOf(view, command), client, command);
      return place !== undefined && mustHearLeader(place.partition, command);
    },
  },

  getPositions: concurrent(Right.pollMessages, async ({ view, client, command }) => {
    const topic = topicOf(view, command);
    const asked = command.partitions.flatMap(({ partitionId, known }) => {
      const place =
        topic.partitions[partitionId] &&
        placeIn(topic, client, { ...command, partitionId, context: NO_CONTEXT });
      return place
        ? place.partition.log.position(place.consumerKey, known).then((found) => ({ partitionId, ...found }))
        : [];
    });
    return Promise.all(asked);
  }),

  countMessages: concurrent(Right.pollMessages, async ({ view, command }) =>
    topicOf(view, command).partition(command.partitionId).log.countFrom(command.fromOffset),
  ),

  commit: concurrent(Right.pollMessages, async ({ view, client, command }) => {
    const { partition, consumerKey, group, claim } = placeToChange(view, client, command);
    await partition.log.commit(consumerKey, command.nextOffset, command.epoch, claim?.fence);
    partition.guard?.release(consumerKey, claim !== undefined);
    if (claim !== undefined) await group?.committed(claim, command.nextOffset - 1);
  }),

  deleteOffset: concurrent(Right.pollMessages, async ({ view, client, command }) => {
    const { partition, consumerKey, claim } = placeToChange(view, client, command);
    partition.guard?.release(consumerKey, claim !== undefined);
    if (await partition.log.deleteOffset(consumerKey, claim?.fence)) return;
    const message = `No offset is stored for ${JSON.stringify(command.consumer)} in partition ${partition.id}.`;
    throw new BrokerError('consumerOffsetNotFound', message);
  }),
};
