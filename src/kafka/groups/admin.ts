/** List, describe and delete groups. One that has no members is known by its offsets. */
import type { Client } from '../../core/clients/client.js';
import { Right } from '../../core/users/rights.js';
import { deleteGroupOffset } from '../data/group-offsets.js';
import { answering, eachInTurn, type Handler, inSlices } from '../handler.js';
import { Acl } from '../metadata.js';
import { KafkaError, refuse } from '../wire/errors.js';
import { NO_BYTES } from '../wire/fields.js';
import { DeleteGroups, DescribeGroups, ListGroups } from '../wire/group-apis.js';
import { refuseGroup } from './access.js';
import type { ClassicGroup } from './group.js';
import { metadataOf } from './member.js';
import { CONSUMER_PROTOCOL } from './membership.js';
import type { FoundOffset } from './offset-index.js';
import { groupRefusal } from './offsets.js';
import type { GroupParts } from './parts.js';

const WITHOUT_MEMBERS = { state: 'Empty', protocolType: CONSUMER_PROTOCOL };

function describe({ state, protocolType, protocolName, members }: ClassicGroup) {
  const isStable = state === 'Stable';
  return {
    state,
    protocolType,
    protocolName: isStable ? protocolName : '',
    members: Array.from(members.values(), (member) => ({
      ...member.profile,
      memberId: member.id,
      host: `/${member.profile.host}`,
      metadata: (isStable && metadataOf(member, protocolName)) || NO_BYTES,
      assignment: isStable ? member.assignment : NO_BYTES,
    })),
  };
}

export function groupAdminHandlers({ names, brokers, groups, access, index }: GroupParts): Handler[] {
  const mayRead = (client: Client, { topic }: FoundOffset) =>
    names.allows(client, topic.entry, Right.pollMessages);
  const maySee = (client: Client, group: ClassicGroup) =>
    brokers.mayInspect(client) || access.mayUse(client, group);
  const storedIds = async (client: Client) => {
    const visible = (await index.ofEveryGroup()).filter(
      (offset) => brokers.mayInspect(client) || mayRead(client, offset),
    );
    return new Set(visible.map(({ name }) => name));
  };
  const distinct = (groupIds: readonly string[]) => [...new Set(groupIds)].map((groupId) => ({ groupId }));

  return [
    answering(ListGroups, async ({ states, types }, { client }) => {
      const stored = await storedIds(client);
      const listed = new Map(
        [...stored].filter((id) => groups.isOurs(id)).map((id) => [id, WITHOUT_MEMBERS]),
      );
      for (const group of groups.all()) {
        const isVisible =
          group.members.size > 0 ? maySee(client, group) : stored.has(group.id) || brokers.mayInspect(client);
        if (isVisible) listed.set(group.id, group);
        else listed.delete(group.id);
      }
      const passes = (filter: readonly string[]) => {
        const wanted = new Set(filter.map((word) => word.toLowerCase()));
        return (value: string) => wanted.size === 0 || wanted.has(value.toLowerCase());
      };
      const hasState = passes(states);
      const all = Array.from(listed, ([groupId, { state, protocolType }]) => ({
        groupId,
        state,
        protocolType,
      }));
      return { groups: passes(types)('classic') ? all.filter(({ state }) => hasState(state)) : [] };
    }),

    answering(DescribeGroups, async ({ groupIds, wantsOperations }, call) => {
      const { client } = call;
      const authorizedOperations = wantsOperations ? Acl.read | Acl.describe | Acl.delete : undefined;
      let stored: Set<string> | undefined;
      return {
        groups: await eachInTurn(call, distinct(groupIds), async ({ groupId }) => {
          const group = groups.find(groupId);
          if (group)
            return maySee(client, group) ? { ...describe(group), authorizedOperations } : refuseGroup();
          stored ??= await storedIds(client);
          return { ...(stored.has(groupId) ? WITHOUT_MEMBERS : { state: 'Dead' }), authorizedOperations };
        }),
      };
    }),

    answering(DeleteGroups, async ({ groupIds }, call) => ({
      groups: await eachInTurn(call, distinct(groupIds), async ({ groupId }) => {
        groups.find(groupId);
        const offsets = await index.ofGroup(groupId);
        const group = groups.find(groupId);
        access.check(call.client, group);
        if (!offsets.every((offset) => mayRead(call.client, offset))) refuseGroup();
        if (group?.members.size) refuse('nonEmptyGroup', 'The group has members.');
        if (group === undefined && offsets.length === 0) refuse('groupIdNotFound', 'There is no such group.');
        if (group) groups.remove(group);
        await inSlices(offsets, ({ log }) => deleteGroupOffset(log, groupId)).catch((error) => {
          throw new KafkaError(groupRefusal(call, error));
        });
        return {};
      }),
    })),
  ];
}
