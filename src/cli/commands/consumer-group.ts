import type { Command } from 'commander';
import { lagAfter } from '../../client/consumer/lag.js';
import type { KafkaGroupLag } from '../../protocol/kafka-groups.js';
import type { Group, Identifier } from '../../protocol/records.js';
import { ignoredIdOption, listModeOption, name, subcommand } from '../arguments.js';
import { CliError, found, kindOf } from '../failure.js';
import { pick } from '../output.js';
import { action, type Session } from '../session.js';

const KAFKA_GROUP = { group: 'Kafka group', state: 'State', memberCount: 'Members', lag: 'Lag' };
const GROUP = {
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

/** None if Kafka's clients are not served, or the user may not look at the whole server. */
async function kafkaGroupsOn(
  { connect }: Session,
  stream: Identifier,
  topic: Identifier,
): Promise<KafkaGroupLag[]> {
  const all = await (await connect()).inspect<KafkaGroupLag[]>('kafka.groups').catch((error) => {
    if (kindOf(error) === 'unreachable') throw error;
    return [];
  });
  return all.filter(
    (row) => [row.streamId, row.stream].includes(stream) && [row.topicId, row.topic].includes(topic),
  );
}

/** The one that the last argument names. Kafka's groups have no ids, so digits are a name. */
async function kafkaGroupOn(session: Session, stream: Identifier, topic: Identifier) {
  return (await kafkaGroupsOn(session, stream, topic)).find((row) => row.group === session.words.at(-1));
}

async function list(session: Session, stream: Identifier, topic: Identifier): Promise<void> {
  const { call, output } = session;
  const groups = await call('getGroups', { stream, topic });
  const kafkaGroups = await kafkaGroupsOn(session, stream, topic);
  if (groups.length === 0)
    found(await call('getTopic', { stream, topic }), `topic ${topic} in stream ${stream}`);
  if (kafkaGroups.length === 0) return output.list(groups, GROUP);
  const rows: (Partial<Group> & { protocol: string })[] = [
    ...groups.map((group) => ({ ...group, protocol: 'iggy' })),
    ...kafkaGroups.map(({ group, memberCount }) => ({ name: group, memberCount, protocol: 'kafka' })),
  ];
  output.list(rows, { ...GROUP, protocol: 'Protocol' });
}

async function show(
  session: Session,
  stream: Identifier,
  topic: Identifier,
  group: Identifier,
): Promise<void> {
  const { connect, output } = session;
  const connection = await connect();
  const own = await connection.getGroup(stream, topic, group);
  const kafkaGroup = own ? undefined : await kafkaGroupOn(session, stream, topic);
  if (kafkaGroup) return output.details(kafkaGroup, KAFKA_GROUP);
  const details = found(own, `consumer group ${group} in topic ${topic}`);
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
    .action(action(list));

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
    action(async (session, stream: Identifier, topic: Identifier, group: Identifier) => {
      const { call, confirm, output } = session;
      await confirm(`Delete consumer group ${group} with its offsets?`);
      await call('deleteGroup', { stream, topic, group }).catch(async (error) => {
        if (kindOf(error) !== 'notFound' || !(await kafkaGroupOn(session, stream, topic))) throw error;
        throw new CliError(
          'notFound',
          `The group ${group} is one of Kafka's. Delete it with Kafka's tools or an admin client.`,
        );
      });
      output.done(`Deleted consumer group ${group}.`);
    }),
  );
}
