/** The code, request and reply of every command but logins and those that move messages or offsets. */
import { leaderRoutes, nodeRoutes, parentSession } from './cluster-routes.js';
import {
  type Codec,
  constant,
  counted,
  type Fields,
  flag,
  longText,
  mapped,
  name,
  nothing,
  oneOf,
  optional,
  orEmpty,
  remainingBytes,
  struct,
  u8,
  u32,
  u64,
  untilEnd,
} from './codec/codec.js';
import type { Command, CommandKind, Commands, Results } from './commands.js';
import { type Dialect, Dialects, isClassic } from './dialects.js';
import { keyedPartitionPositions, partitionPositions, positionQueries } from './epochs.js';
import { Code, Operation } from './frames.js';
import { identifier } from './identifier.js';
import { CONSUMER_KINDS } from './message-commands.js';
import { noOptions, optionDescription, options } from './options.js';
import { permissionsInRequest } from './permissions.js';
import * as record from './record-codecs.js';
import { parcelFields } from './rpc.js';
import { classicSettings, settingsToReset } from './topic-settings.js';
import { optionScope, updateResource } from './update-resource.js';

export interface CommandLayout {
  readonly kind: CommandKind;
  readonly code: number;
  readonly operation: number;
  readonly request: Codec<Command>;
  readonly reply: Codec<unknown>;
}

export interface CommandLayouts {
  readonly byKind: ReadonlyMap<CommandKind, CommandLayout>;
  readonly byCode: ReadonlyMap<number, CommandLayout>;
  readonly byOperation: ReadonlyMap<number, CommandLayout>;
}

const READ = Operation.byCode;

function layout<Kind extends CommandKind>(
  kind: Kind,
  code: number,
  operation: number,
  fields: Fields<Omit<Commands[Kind], 'kind'>>,
  reply: Codec<Results[Kind]>,
): CommandLayout {
  const request = struct({ kind: constant(kind), ...fields }) as Codec<unknown> as Codec<Command>;
  return { kind, code, operation, request, reply };
}

const inStream = { stream: identifier };
const inTopic = { ...inStream, topic: identifier };
const inGroup = { ...inTopic, group: identifier };
const inPartition = { ...inTopic, partitionId: u32 };
const ofUser = { user: identifier };

function trailingOptions(dialect: Dialect) {
  return isClassic(dialect) ? noOptions : options;
}

function systemLayouts(dialect: Dialect): CommandLayout[] {
  const descriptions = counted(u32, optionDescription(dialect.release >= 10));
  return [
    layout('ping', 1, READ, {}, nothing),
    layout('getStats', 10, READ, {}, record.stats(dialect)),
    layout('getSnapshot', 11, READ, { compression: u8, types: counted(u8, u8) }, remainingBytes),
    layout('getCluster', 12, READ, {}, record.cluster(dialect)),
    ...(isClassic(dialect)
      ? []
      : [layout('describeOptions', 13, READ, { scope: optionScope }, descriptions)]),
    layout('getMe', 20, READ, {}, record.clientDetails),
    layout('getClient', 21, READ, { clientId: u32 }, orEmpty(record.clientDetails)),
    layout('getClients', 22, READ, {}, untilEnd(record.client)),
  ];
}

function userLayouts(dialect: Dialect): CommandLayout[] {
  const newUser = {
    username: name,
    password: name,
    status: record.userStatus,
    permissions: permissionsInRequest,
    options: trailingOptions(dialect),
  };
  return [
    layout('getUser', 31, READ, ofUser, orEmpty(record.userDetails(dialect))),
    layout('getUsers', 32, READ, {}, untilEnd(record.user(dialect))),
    layout('createUser', 33, 141, newUser, record.userDetails(dialect)),
    layout('deleteUser', 34, 143, ofUser, nothing),
    layout('updatePermissions', 36, 145, { ...ofUser, permissions: permissionsInRequest }, nothing),
    layout('changePassword', 37, 144, { ...ofUser, currentPassword: name, newPassword: name }, nothing),
    layout('logout', 39, Operation.logout, {}, nothing),
    layout('getTokens', 41, READ, {}, untilEnd(record.token)),
    layout('createToken', 42, 146, { name, expiry: u64 }, name),
    layout('deleteToken', 43, 147, { name }, nothing),
  ];
}

function streamLayouts(dialect: Dialect): CommandLayout[] {
  const classic = isClassic(dialect);
  const streamDetails = record.streamDetails(dialect);
  const topicDetails = record.topicDetails(dialect);
  const topics = classic ? untilEnd(record.topic(dialect)) : counted(u32, record.topic(dialect));
  const newTopic = {
    ...inStream,
    partitionCount: u32,
    ...(classic ? { options: classicSettings, name } : { name, options }),
    byOfficialSdk: constant(!dialect.native),
  };
  return [
    layout('getStream', 200, READ, inStream, orEmpty(streamDetails)),
    layout('getStreams', 201, READ, {}, untilEnd(record.stream(dialect))),
    layout('createStream', 202, 128, { name, options: trailingOptions(dialect) }, streamDetails),
    layout('deleteStream', 203, 130, inStream, nothing),
    layout('getTopic', 300, READ, inTopic, orEmpty(topicDetails)),
    layout('getTopics', 301, READ, inStream, topics),
    layout('createTopic', 302, 132, newTopic, topicDetails),
    layout('deleteTopic', 303, 134, inTopic, nothing),
    layout('createPartitions', 402, 136, { ...inTopic, count: u32 }, nothing),
    layout('deletePartitions', 403, 137, { ...inTopic, count: u32 }, nothing),
    layout('deleteSegments', 503, Operation.deleteSegments, { ...inPartition, count: u32 }, nothing),
    ...(dialect.release < 10
      ? []
      : [
          layout(
            'getPartitionRoute',
            105,
            READ,
            inPartition,
            dialect === Dialects.galgoKeyed ? record.keyedPartitionRoute : record.partitionRoute,
          ),
        ]),
  ];
}

function groupLayouts(dialect: Dialect): CommandLayout[] {
  return [
    layout('getGroup', 600, READ, inGroup, orEmpty(record.groupDetails)),
    layout('getGroups', 601, READ, inTopic, untilEnd(record.group)),
    layout('createGroup', 602, 139, { ...inTopic, name }, record.groupDetails),
    layout('deleteGroup', 603, 140, inGroup, nothing),
    layout('joinGroup', 604, 148, inGroup, nothing),
    layout('leaveGroup', 605, 149, inGroup, nothing),
    ...(isClassic(dialect) ? [] : [layout('syncGroup', 606, READ, inGroup, orEmpty(record.groupAssignment))]),
  ];
}

function updateLayouts(dialect: Dialect): CommandLayout[] {
  if (dialect.release >= 10) {
    const kinds = ['updateStream', 'updateTopic', 'updateUser'] as const;
    return kinds.map((kind) => ({ kind, code: 16, operation: 150, request: updateResource, reply: nothing }));
  }
  const implied = { resetOptions: constant([]), refusesCreateOnlyOptions: constant(false) };
  const changes = { options: trailingOptions(dialect), ...implied };
  const userChanges = {
    ...ofUser,
    username: optional(name),
    status: optional(record.userStatus),
    ...changes,
  };
  return [
    layout('updateUser', 35, 142, userChanges, nothing),
    layout('updateStream', 204, 129, { ...inStream, name, ...changes }, nothing),
    isClassic(dialect)
      ? resettingZeros(
          layout(
            'updateTopic',
            304,
            133,
            { ...inTopic, options: classicSettings, name, ...implied },
            nothing,
          ),
        )
      : layout('updateTopic', 304, 133, { ...inTopic, name, ...changes }, nothing),
  ];
}

function resettingZeros(update: CommandLayout): CommandLayout {
  const request = mapped(
    update.request as Codec<Commands['updateTopic']>,
    (command): Commands['updateTopic'] => ({ ...command, resetOptions: settingsToReset(command.options) }),
    (command) => command,
  );
  return { ...update, request };
}

/** Iggy dropped flush in 0.9 and purge in 0.10. Galgo's client keeps them, under their old codes. */
function retiredLayouts(dialect: Dialect): CommandLayout[] {
  const { native, release } = dialect;
  const purges = [
    layout('purgeStream', 205, native ? READ : 131, inStream, nothing),
    layout('purgeTopic', 305, native ? READ : 135, inTopic, nothing),
  ];
  const flush = layout('flush', Code.flush, READ, { ...inPartition, fsync: flag }, nothing);
  return [...(native || release < 10 ? purges : []), ...(native || release < 9 ? [flush] : [])];
}

/** Iggy 0.9 asks with the poll or the offset in hand. The answer is the same for all, so they are not read. */
function consumerRouteLayouts(dialect: Dialect): CommandLayout[] {
  if (dialect.release !== 9) return [];
  const route = struct({ session: parentSession, node: record.clusterNode(dialect) });
  return [
    layout('attachSession', Code.attachConsumerSession, READ, { session: parentSession }, nothing),
    layout('getConsumerRoute', Code.getPollRoute, READ, {}, route),
    layout('getConsumerRoute', Code.getOffsetRoute, READ, {}, route),
  ];
}

/** What Iggy has no command for. The codes are far above any of its own. */
function galgoLayouts(dialect: Dialect): CommandLayout[] {
  if (!dialect.native) return [];
  const ofReplier = { replierId: u32 };
  const taken = counted(u32, struct({ requestId: u64, ...parcelFields }));
  const asConsumer = {
    ...inTopic,
    consumerKind: oneOf('consumer kind', 1, CONSUMER_KINDS),
    consumer: identifier,
  };
  const position = {
    partitionId: optional(u32),
    context: record.partitionContext,
    nextOffset: u64,
    epoch: u64,
  };
  return [
    layout('request', 1_000_001, READ, { ...inTopic, ...parcelFields }, struct(parcelFields)),
    layout('openReplier', 1_000_002, READ, inTopic, u32),
    layout('takeRequests', 1_000_003, READ, { ...ofReplier, count: u32 }, taken),
    layout(
      'reply',
      1_000_004,
      READ,
      { ...ofReplier, requestId: u64, failed: flag, ...parcelFields },
      nothing,
    ),
    layout('closeReplier', 1_000_005, READ, ofReplier, nothing),
    layout('watchGroup', 1_000_006, READ, { ...inGroup, generation: u64 }, nothing),
    layout('inspect', 1_000_007, READ, { name, input: longText }, longText),
    layout('manage', 1_000_008, READ, { name, input: longText }, longText),
    layout(
      'getPositions',
      1_000_009,
      READ,
      { ...asConsumer, partitions: positionQueries },
      dialect === Dialects.galgoKeyed ? keyedPartitionPositions : partitionPositions,
    ),
    layout('commit', 1_000_010, READ, { ...asConsumer, ...position }, nothing),
    layout('countMessages', 1_000_011, READ, { ...inPartition, fromOffset: u64 }, u64),
    layout('watchCluster', 1_000_012, READ, { version: u64 }, nodeRoutes),
    layout('getLeaders', 1_000_013, READ, inTopic, leaderRoutes),
    layout('attachSession', 1_000_014, READ, { session: u64 }, nothing),
    layout('resetPassword', 1_000_020, READ, { ...ofUser, newPassword: name }, nothing),
    layout(
      'identify',
      1_000_021,
      READ,
      {
        what: oneOf('kind', 1, ['stream', 'topic', 'group', 'user']),
        within: counted(u8, identifier),
        text: name,
      },
      struct({ nameOfId: optional(name), idOfName: optional(u32) }),
    ),
  ];
}

function build(dialect: Dialect): CommandLayouts {
  const sections = [systemLayouts, userLayouts, streamLayouts, groupLayouts, updateLayouts, retiredLayouts];
  const all = [...sections, consumerRouteLayouts, galgoLayouts].flatMap((section) => section(dialect));
  return {
    byKind: new Map(all.map((entry) => [entry.kind, entry])),
    byCode: new Map(all.map((entry) => [entry.code, entry])),
    byOperation: new Map(all.map((entry) => [entry.operation, entry])),
  };
}

const built = new Map<Dialect, CommandLayouts>();

export function layoutsOf(dialect: Dialect): CommandLayouts {
  const layouts = built.get(dialect) ?? build(dialect);
  built.set(dialect, layouts);
  return layouts;
}
