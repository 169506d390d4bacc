/** Commit, fetch and delete a group's offsets. The coordinator checks who asks, and the partitions store them. */
import type { Client } from '../../core/clients/client.js';
import type { LiveTopic } from '../../core/topics/live-topic.js';
import { Right } from '../../core/users/rights.js';
import { MAX_METADATA_BYTES } from '../../log/offset-entries.js';
import type { NamedOffset } from '../../shards/kafka-positions.js';
import type { Partition } from '../../shards/partitions.js';
import { commitGroupOffset, deleteGroupOffset, groupOffset } from '../data/group-offsets.js';
import { leaderEpochOf } from '../data/leaders.js';
import { Place } from '../data/offsets.js';
import { answering, eachInTurn, type Handler, inSlices, type KafkaCall } from '../handler.js';
import type { RequestOf } from '../wire/api.js';
import { ErrorCode, KafkaError, type Refusal, refuse } from '../wire/errors.js';
import { OffsetCommit, OffsetDelete, OffsetFetch } from '../wire/group-apis.js';
import { CONSUMER_PROTOCOL } from './membership.js';
import type { GroupParts } from './parts.js';

/** In a reply about a group, clients retry none of these, though each passes. A partition that its shard does not find may only have been closed. */
const PASSING: ReadonlySet<ErrorCode> = new Set([
  ErrorCode.unknownTopicOrPartition,
  ErrorCode.notLeaderOrFollower,
  ErrorCode.requestTimedOut,
  ErrorCode.notEnoughReplicas,
  ErrorCode.storageError,
]);
/** What one OffsetFetch may read, which asks for the same 4 KiB of metadata as often as it likes. */
const MAX_METADATA_A_REPLY = 16 * 1024 * 1024;

export function groupRefusal(call: KafkaCall<unknown>, error: unknown): Refusal {
  const refusal = call.refusalFor(error);
  return PASSING.has(refusal.errorCode)
    ? { ...refusal, errorCode: ErrorCode.coordinatorLoadInProgress }
    : refusal;
}

interface Asked<Each> {
  readonly name: string;
  readonly partitions: readonly Each[];
}

export function offsetHandlers({ view, names, groups, access, index }: GroupParts): Handler[] {
  /** Runs `work` on each partition that the client may read, and gives each its own outcome. */
  const inEachPartition = async <Each extends { readonly partitionId: number }, Outcome extends object>(
    call: KafkaCall<unknown>,
    topics: readonly Asked<Each>[],
    work: (log: Partition, each: Each, topic: LiveTopic) => Promise<Outcome>,
  ) => {
    const places = topics.flatMap(({ name, partitions }) => partitions.map((each) => ({ name, each })));
    const outcomes = await inSlices(places, async ({ name, each }) => {
      const { partitionId } = each;
      const topic = names.find(call.client, { name }, Right.pollMessages);
      if ('errorCode' in topic) return { partitionId, errorCode: topic.errorCode };
      const log = topic.partitions[partitionId]?.log;
      if (log === undefined) return { partitionId, errorCode: ErrorCode.unknownTopicOrPartition };
      return work(log, each, topic).then(
        (outcome) => ({ partitionId, errorCode: ErrorCode.none as ErrorCode, ...outcome }),
        (error) => ({ partitionId, errorCode: groupRefusal(call, error).errorCode }),
      );
    });
    let at = 0;
    return topics.map(({ name, partitions: { length } }) => {
      at += length;
      return { name, partitions: outcomes.slice(at - length, at) };
    });
  };

  /** An epoch from before a restore may be later than the leader's, and Java's client would then wait for it for ever. */
  const trusted = (offset: NamedOffset, topic: LiveTopic, partitionId: number) =>
    topic.partitions[partitionId] && offset.leaderEpoch <= leaderEpochOf(view, topic, partitionId)
      ? offset
      : { ...offset, leaderEpoch: -1 };

  const everyOffset = async (client: Client, groupId: string) => {
    const found = await index.ofGroup(groupId);
    const byTopic = new Map<LiveTopic, typeof found>();
    for (const offset of found)
      (byTopic.get(offset.topic) ?? byTopic.set(offset.topic, []).get(offset.topic))?.push(offset);
    return [...byTopic]
      .filter(([topic]) => names.exists(topic.entry) && names.allows(client, topic.entry, Right.pollMessages))
      .map(([topic, partitions]) => ({
        name: names.nameOf(topic.entry),
        partitions: partitions.map((offset) => ({
          ...offset,
          ...trusted(offset, topic, offset.partitionId),
        })),
      }));
  };

  type FetchAsked = RequestOf<typeof OffsetFetch>['groups'][number];
  const fetchOffsets = async (
    call: KafkaCall<unknown>,
    { groupId, topics }: FetchAsked,
    spend: (bytes: number) => void,
  ) => {
    groups.find(groupId);
    if (topics === null) {
      const all = await everyOffset(call.client, groupId);
      for (const { metadata } of all.flatMap(({ partitions }) => partitions)) spend(metadata.length);
      return all;
    }
    const asked = topics.map(({ name, partitionIds }) => ({
      name,
      partitions: partitionIds.map((partitionId) => ({ partitionId })),
    }));
    const found = await inEachPartition(call, asked, async (log, { partitionId }, topic) => {
      const offset = await groupOffset(log, groupId);
      spend(offset?.metadata.length ?? 0);
      return offset ? trusted(offset, topic, partitionId) : {};
    });
    for (const partition of found.flatMap(({ partitions }) => partitions)) {
      // Some clients take a partition's error for "no offset", and would start again from the end.
      if (partition.errorCode === ErrorCode.unknownTopicOrPartition) partition.errorCode = ErrorCode.none;
      else if (
        ![ErrorCode.none, ErrorCode.topicAuthorizationFailed, ErrorCode.invalidTopic].some(
          (code) => code === partition.errorCode,
        )
      )
        throw new KafkaError({
          errorCode: partition.errorCode,
          errorMessage: "A partition's offset cannot be read.",
        });
    }
    return found;
  };

  /** kafkajs resets a group by committing "earliest" itself. It would take a missing offset for the end. */
  const startOf = async (log: Partition) => {
    if ((await view.partitions.refresh?.([log])) === false)
      refuse('coordinatorNotAvailable', "The partition's leader does not answer.");
    return log.firstOffset;
  };

  return [
    answering(OffsetCommit, async (request, call) => {
      const { groupId: name, generation, memberId } = request;
      const group = groups.find(name);
      access.checkMember(call.client, group, memberId);
      const errorCode =
        group?.admitCommit(request) ?? (generation < 0 ? ErrorCode.none : ErrorCode.unknownMemberId);
      if (errorCode !== ErrorCode.none)
        throw new KafkaError({ errorCode, errorMessage: 'It is not from a member of this generation.' });
      return {
        topics: await inEachPartition(
          call,
          request.topics,
          async (log, { nextOffset, leaderEpoch, metadata }, topic) => {
            if (Buffer.byteLength(metadata ?? '') > MAX_METADATA_BYTES)
              refuse('offsetMetadataTooLarge', 'The metadata is too long.');
            if (nextOffset > Number.MAX_SAFE_INTEGER)
              refuse('offsetOutOfRange', 'No partition reaches that offset.');
            index.note(topic);
            await commitGroupOffset(log, {
              name,
              nextOffset: nextOffset === Place.earliest ? await startOf(log) : nextOffset,
              leaderEpoch,
              metadata: metadata ?? '',
            });
            return {};
          },
        ),
      };
    }),

    answering(OffsetFetch, async (request, call) => {
      let leftBytes = MAX_METADATA_A_REPLY;
      const spend = (bytes: number) => {
        leftBytes -= bytes + 16;
        if (leftBytes < 0)
          refuse('invalidRequest', 'The reply would be too large. Ask for fewer offsets at a time.');
      };
      if (call.version < 8) return { topics: await fetchOffsets(call, request, spend) };
      return {
        groups: await eachInTurn(
          call,
          request.groups.map(({ groupId, topics }) => ({ groupId, asked: topics })),
          async ({ groupId, asked }) => ({
            topics: await fetchOffsets(call, { groupId, topics: asked }, spend),
          }),
        ),
      };
    }),

    answering(OffsetDelete, async ({ groupId, topics }, call) => {
      if (groups.find(groupId) === undefined && (await index.ofGroup(groupId)).length === 0)
        refuse('groupIdNotFound', 'There is no such group.');
      const group = groups.find(groupId);
      access.check(call.client, group);
      const members = [...(group?.members.values() ?? [])];
      if (members.length > 0 && group?.protocolType !== CONSUMER_PROTOCOL)
        refuse('nonEmptyGroup', 'The group has members.');
      const subscribed = new Set(
        members.flatMap(({ profile }) => profile.topics.map((name) => names.named(name))),
      );
      return {
        topics: await inEachPartition(call, topics, async (log, _, topic) => {
          if (subscribed.has(topic.entry)) refuse('groupSubscribedToTopic', 'A member reads this topic.');
          await deleteGroupOffset(log, groupId);
          return {};
        }),
      };
    }),
  ];
}
