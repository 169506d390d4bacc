import type { Commands } from '../../protocol/commands.js';
import { memberOf } from '../groups/group-view.js';
import type { LiveGroup } from '../groups/live-group.js';
import type { LiveTopic } from '../topics/live-topic.js';
import { Right } from '../users/rights.js';
import type { CoordinatorView } from '../view.js';
import { checkCount, checkName, Limits, nextId } from './checks.js';
import { describeGroup, groupDetails } from './describe.js';
import { type Entries, exclusive, immediate } from './entry.js';
import { findGroup, findTopic, groupOf, idsOf, topicOf } from './lookup.js';

/** A group in use keeps a record for each member and partition, and any reader can put one to use. */
function checkRoomToJoin(view: CoordinatorView, joined: LiveGroup): void {
  let count = 1;
  for (const topic of view.topics.all()) {
    for (const group of topic.groups.values()) {
      if (group.members.size > 0 || group === joined) count += group.members.size + topic.partitions.length;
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

  joinGroup: immediate(Right.readTopic, ({ view, client, command }) => {
    const group = groupOf(topicOf(view, command), command.group);
    if (!group.members.has(client)) checkRoomToJoin(view, group);
    group.admit(client);
  }),

  leaveGroup: immediate(Right.readTopic, ({ view, client, command }) => {
    const group = groupOf(topicOf(view, command), command.group);
    group.dismiss([memberOf(group, client).client]);
  }),

  syncGroup: immediate(Right.readTopic, ({ view, client, command }) => {
    const group = findGroup(findTopic(view, command), command.group);
    const member = group?.members.get(client);
    return group && member && { generation: group.generation, partitionIds: member.partitionIds };
  }),

  watchGroup: {
    access: Right.readTopic,
    blocks: false,
    start(view, client, command, call) {
      const group = findGroup(findTopic(view, command), command.group);
      if (!group?.members.has(client) || group.generation !== command.generation) {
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
