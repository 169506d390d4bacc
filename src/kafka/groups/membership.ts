/** The requests of a group's members. */
import { userOf } from '../../core/commands/access.js';
import { answering, type Handler, handler } from '../handler.js';
import type { RequestOf } from '../wire/api.js';
import { ErrorCode, refuse } from '../wire/errors.js';
import {
  ConsumerGroupHeartbeat,
  Heartbeat,
  JoinGroup,
  LeaveGroup,
  ShareGroupHeartbeat,
  Subscription,
  SyncGroup,
} from '../wire/group-apis.js';
import { KafkaReader } from '../wire/reader.js';
import type { Joined, Synced } from './member.js';
import type { GroupParts } from './parts.js';

export const CONSUMER_PROTOCOL = 'consumer';
const MIN_SESSION_MS = 100;
const MAX_SESSION_MS = 30 * 60_000;
const MAX_PROTOCOLS = 16;
const MAX_NAME_LENGTH = 255;

/** Other kinds of group, and metadata that is no subscription, name none. */
function subscribedTopics({ protocolType, protocols }: RequestOf<typeof JoinGroup>): string[] {
  if (protocolType !== CONSUMER_PROTOCOL) return [];
  const topics = protocols.flatMap(({ metadata: { buffer, byteOffset, length } }) => {
    const reader = new KafkaReader(Buffer.from(buffer, byteOffset, length), 0, length);
    const subscription = Subscription.read(reader);
    return reader.fault === undefined ? subscription.topics : [];
  });
  return [...new Set(topics)];
}

export function membershipHandlers({ groups, access }: GroupParts): Handler[] {
  return [
    handler(JoinGroup, (request, call) => {
      const { groupId, memberId, instanceId, protocolType, protocols, sessionTimeoutMs } = request;
      const { client, clientId, version } = call;
      const known = groups.find(groupId);
      if (sessionTimeoutMs < MIN_SESSION_MS || sessionTimeoutMs > MAX_SESSION_MS)
        refuse(
          'invalidSessionTimeout',
          `A session timeout is from ${MIN_SESSION_MS} to ${MAX_SESSION_MS} ms.`,
        );
      if (protocols.length > MAX_PROTOCOLS || protocolType.length > MAX_NAME_LENGTH)
        refuse(
          'inconsistentGroupProtocol',
          `A member offers ${MAX_PROTOCOLS} protocols at most, of a type with a short name.`,
        );
      const profile = {
        instanceId,
        clientId,
        host: client.host,
        userId: userOf(client).id,
        namespace: client.namespace ?? null,
        sessionTimeoutMs,
        rebalanceTimeoutMs: request.rebalanceTimeoutMs < 0 ? sessionTimeoutMs : request.rebalanceTimeoutMs,
        protocols,
        topics: subscribedTopics(request),
      };
      access.checkSubscription(client, profile);
      access.check(client, known);
      const group = groups.findOrCreate(groupId);
      const reply = (joined: Joined) => call.succeed(joined);
      call.cancel = () => group.abandon(reply);
      group.join(
        { memberId, protocolType, profile, takesIdFirst: version >= 4, canSkipAssignment: version >= 9 },
        reply,
      );
    }),

    handler(SyncGroup, (request, call) => {
      const group = groups.find(request.groupId) ?? refuse('unknownMemberId', 'The group has no members.');
      access.checkMember(call.client, group, request.memberId);
      const reply = (synced: Synced) => call.succeed(synced);
      call.cancel = () => group.abandon(reply);
      group.sync(request, reply);
    }),

    answering(Heartbeat, (request, { client }) => {
      const group = groups.find(request.groupId);
      access.checkMember(client, group, request.memberId);
      return { errorCode: group?.heartbeat(request) ?? ErrorCode.unknownMemberId };
    }),

    answering(LeaveGroup, ({ groupId, memberId, members }, { client, version }) => {
      const group = groups.find(groupId);
      const leaving = version < 3 ? [{ memberId, instanceId: null }] : members;
      if (!leaving.every((one) => access.owns(client, group, one.memberId))) access.check(client, group);
      const outcomes = leaving.map((one) => ({
        ...one,
        errorCode: group?.leave(one) ?? ErrorCode.unknownMemberId,
      }));
      return { errorCode: version < 3 ? outcomes[0]?.errorCode : ErrorCode.none, members: outcomes };
    }),

    answering(ConsumerGroupHeartbeat, () =>
      refuse('unsupportedVersion', 'Galgo has only the classic group protocol. Set group.protocol=classic.'),
    ),
    answering(ShareGroupHeartbeat, () => refuse('unsupportedVersion', 'Galgo has no share groups.')),
  ];
}
