import type { Command } from 'commander';
import { lagAfter } from '../../client/consumer/lag.js';
import type { Group, Identifier } from '../../protocol/records.js';
import { ignoredIdOption, listModeOption, name, subcommand } from '../arguments.js';
import { found } from '../failure.js';
import { type Columns, pick } from '../output.js';
import { action, type Session } from '../session.js';

const GROUP: Columns<Group> = {
  id: 'Id',
  name: 'Group',
  partitionCount: 'Partitions',
  memberCount: 'Members',
};
const PARTITION = {
  id: 'Partition',
  memberId: 'Member',
  storedOffset: 'Stored offset',
  currentOffset: 'Newest offset',
  lag: 'Lag',
};

async function show(
  { connect, output }: Session,
  stream: Identifier,
  topic: Identifier,
  group: Identifier,
): Promise<void> {
  const connection = await connect();
  const details = found(
    await connection.getGroup(stream, topic, group),
    `consumer group ${group} in topic ${topic}`,
  );
  const { partitions } = found(await connection.getTopic(stream, topic), `topic ${topic}`);
  const owners = new Map(
    details.members.flatMap(({ id, partitionIds }) => partitionIds.map((owned) => [owned, id])),
  );
  const rows = await Promise.all(
    partitions.map(async (partition) => {
      const { id, currentOffset } = partition;
      const stored = await connection.getOffset({ stream, topic, group, partitionId: id });
      const lag = await lagAfter(connection, { stream, topic }, partition, stored?.storedOffset);
      return { id, memberId: owners.get(id), storedOffset: stored?.storedOffset, currentOffset, lag };
    }),
  );
  const lag = rows.reduce((sum, row) => sum + row.lag, 0);
  output.details({ ...details, lag }, { ...GROUP, lag: 'Lag' }, ['partitions', rows, PARTITION]);
}

export function define(parent: Command): void {
  subcommand(parent, 'create c', 'create a consumer group', 'stream', 'topic')
    .argument('<name>', "the group's name", name)
    .addOption(ignoredIdOption('group'))
    .action(
      action(async ({ call, output }, stream: Identifier, topic: Identifier, groupName: string) => {
        const group = await call('createGroup', { stream, topic, name: groupName });
        output.done(`Created consumer group ${group.name} with id ${group.id}.`, pick(group, GROUP));
      }),
    );

  subcommand(parent, 'list l', "list a topic's consumer groups", 'stream', 'topic')
    .addOption(listModeOption())
    .action(
      action(async ({ call, output }, stream: Identifier, topic: Identifier) => {
        const groups = await call('getGroups', { stream, topic });
        if (groups.length === 0)
          found(await call('getTopic', { stream, topic }), `topic ${topic} in stream ${stream}`);
        output.list(groups, GROUP);
      }),
    );

  subcommand(parent, 'get g', "show a consumer group's members and lag", 'stream', 'topic', 'group').action(
    action(show),
  );

  subcommand(
    parent,
    'delete d',
    'delete a consumer group and its offsets',
    'stream',
    'topic',
    'group',
  ).action(
    action(async ({ call, confirm, output }, stream: Identifier, topic: Identifier, group: Identifier) => {
      await confirm(`Delete consumer group ${group} with its offsets?`);
      await call('deleteGroup', { stream, topic, group });
      output.done(`Deleted consumer group ${group}.`);
    }),
  );
}
