import { setTimeout as sleep } from 'node:timers/promises';
import type { Commands } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import type { Client } from '../clients/client.js';
import { notMember } from '../groups/group-view.js';
import type { LiveGroup } from '../groups/live-group.js';
import type { Call } from '../service.js';
import type { LiveTopic } from '../topics/live-topic.js';
import { Right } from '../users/rights.js';
import type { CoordinatorView } from '../view.js';
import { checkCount, checkName, Limits, nextId } from './checks.js';
import { describeGroup, groupDetails } from './describe.js';
import { type Entries, exclusive, immediate } from './entry.js';
import { findGroup, findTopic, groupOf, idsOf, topicOf } from './lookup.js';

/** Longer than a cluster takes to give a dead node's groups to another. */
const MAX_DEAL_WAIT_MS = 15_000;

/** A group in use keeps a record for each member and partition, and any reader can put one to use. */
function checkRoomToJoin(view: CoordinatorView, joined: LiveGroup): void {
  let count = 1;
  for (const topic of view.topics.all()) {
    for (const group of topic.groups.values()) {
      if (group.memberCount > 0 || group === joined) count += group.memberCount + topic.partitions.length;
    }
  }
  const limit = Math.max(Limits.groupRecords, 2 * view.topics.partitionCount);
  checkCount(
    count,
    limit,
    'members and partitions in the consumer groups that have members',
    'tooManyGroups',
  );
}

/** Runs `then` once a cluster's dealer has heard of a join or a leave, or has been waited for long enough. */
function onceDealt(group: LiveGroup, then: () => void): void {
  const dealt = group.dealt();
  if (dealt === undefined) then();
  else void Promise.race([dealt, sleep(MAX_DEAL_WAIT_MS, undefined, { ref: false })]).then(then);
}

function endJoin(group: LiveGroup, client: Client, call: Call<undefined>): void {
  if (group.handOf(client)) {
    call.succeed(undefined);
    return;
  }
  group.dismiss([client]);
  call.fail(new BrokerError('notLeader', "The node that deals this group's partitions cannot be reached."));
}

function topicToRead(
  view: CoordinatorView,
  command: Commands['getGroup' | 'getGroups'],
): LiveTopic | undefined {
  return command.refusesMissingTopic ? topicOf(view, command) : findTopic(view, command);
}

/** As in Iggy, reading a topic is enough for all of these: consumers create their own groups. */
export const groupCommands: Entries<
  | 'getGroup'
  | 'getGroups'
  | 'createGroup'
  | 'deleteGroup'
  | 'joinGroup'
  | 'leaveGroup'
  | 'syncGroup'
  | 'watchGroup'
> = {
  getGroup: immediate(Right.readTopic, ({ view, command }) => {
    const group = findGroup(topicToRead(view, command), command.group);
    return group && groupDetails(group);
  }),

  getGroups: immediate(Right.readTopic, ({ view, command }) =>
    [...(topicToRead(view, command)?.groups.values() ?? [])].map(describeGroup),
  ),

  createGroup: exclusive(Right.readTopic, async ({ view, command }, commit) => {
    const topic = topicOf(view, command);
    const { groups } = topic.entry;
    checkName('group', command.name, groups);
    checkCount(view.topics.groupCount + 1, Limits.groups, 'consumer groups', 'tooManyGroups');
    const id = nextId(groups, Limits.groupsPerTopic, 'consumer groups on a topic', 'tooManyGroups');
    await commit({ type: 'createGroup', ...idsOf(topic), id, name: command.name, createdAt: view.now() });
    return groupDetails(groupOf(topic, id));
  }),

  deleteGroup: exclusive(Right.readTopic, async ({ view, command }, commit) => {
    const topic = topicOf(view, command);
    await commit({ type: 'deleteGroup', ...idsOf(topic), groupId: groupOf(topic, command.group).entry.id });
  }),

  joinGroup: {
    access: Right.readTopic,
    blocks: false,
    start(view, client, command, call) {
      const group = groupOf(topicOf(view, command), command.group);
      if (!client.groups.has(group)) checkRoomToJoin(view, group);
      group.admit(client);
      onceDealt(group, () => endJoin(group, client, call));
    },
  },

  leaveGroup: {
    access: Right.readTopic,
    blocks: false,
    start(view, client, command, call) {
      const group = groupOf(topicOf(view, command), command.group);
      if (!client.groups.has(group)) throw notMember(group);
      group.dismiss([client]);
      onceDealt(group, () => call.succeed(undefined));
    },
  },

  syncGroup: immediate(Right.readTopic, ({ view, client, command }) => {
    const group = findGroup(findTopic(view, command), command.group);
    const member = group?.handOf(client);
    return group && member && { generation: group.generation, partitionIds: member.partitionIds };
  }),

  watchGroup: {
    access: Right.readTopic,
    blocks: false,
    start(view, client, command, call) {
      const group = findGroup(findTopic(view, command), command.group);
      if (!group?.handOf(client) || group.generation !== command.generation) {
        return call.succeed(undefined);
      }
      // One for each member, which bounds them.
      group.watchers.get(client)?.();
      call.cancel = () => {
        clearTimeout(timer);
        group.watchers.delete(client);
        call.succeed(undefined);
      };
      // A member with no partition sends nothing else, and must not be taken for dead.
      const timer = setTimeout(call.cancel, view.config.groups.memberTimeoutMs / 2).unref();
      group.watchers.set(client, call.cancel);
    },
  },
};
