import type { Identifier, InPartition, OptionScope, UserStatus } from '../../protocol/commands.js';
import type { Call, CallOptions } from '../connection/call.js';
import { invalidArgument } from '../errors.js';
import { optionCheck } from '../warnings.js';
import {
  changesFrom,
  declaredCall,
  type OptionsToSet,
  type OptionUpdate,
  optionsFrom,
} from './declared-calls.js';
import { type PermissionsToSet, permissionsFrom } from './permissions.js';

export interface NewStream {
  readonly options?: OptionsToSet | undefined;
}

export interface NewTopic extends NewStream {
  /** Default 1. */
  readonly partitionCount?: number | undefined;
  /** How many nodes keep a copy of each partition. Default 3, or the number of nodes if that is less. */
  readonly replicationFactor?: number | undefined;
}

export interface TopicUpdate extends NamedUpdate, Pick<NewTopic, 'replicationFactor'> {}

export interface NewUser extends NewStream {
  readonly username: string;
  readonly password: string;
  readonly status?: UserStatus | undefined;
  readonly permissions?: PermissionsToSet | undefined;
}

export interface NewToken {
  /** By default it never expires. */
  readonly expiryMs?: number | undefined;
}

export interface NamedUpdate extends OptionUpdate {
  readonly name?: string | undefined;
}

export interface UserUpdate extends OptionUpdate {
  readonly username?: string | undefined;
  readonly status?: UserStatus | undefined;
}

/** In Iggy's numbers. By default everything, deflated. */
export interface SnapshotRequest {
  readonly compression?: number | undefined;
  readonly types?: readonly number[] | undefined;
}

const checkNewStream = optionCheck<NewStream>('A new stream', { options: true });
export const checkNewTopic = optionCheck<NewTopic>('A new topic', {
  options: true,
  partitionCount: true,
  replicationFactor: true,
});
const checkNewUser = optionCheck<NewUser>('A new user', {
  options: true,
  username: true,
  password: true,
  status: true,
  permissions: true,
});
const checkNewToken = optionCheck<NewToken>('A new token', { expiryMs: true });
const checkUpdate = optionCheck<NamedUpdate>('An update', { name: true, options: true, resetOptions: true });
const checkTopicUpdate = optionCheck<TopicUpdate>("A topic's update", {
  name: true,
  options: true,
  resetOptions: true,
  replicationFactor: true,
});
const checkUserUpdate = optionCheck<UserUpdate>("A user's update", {
  username: true,
  status: true,
  options: true,
  resetOptions: true,
});
const checkSnapshot = optionCheck<SnapshotRequest>('A snapshot', { compression: true, types: true });

function topicOptions({ options, replicationFactor }: NewTopic): OptionsToSet | undefined {
  if (replicationFactor === undefined) return options;
  if (!Number.isInteger(replicationFactor) || replicationFactor < 1 || replicationFactor > 255)
    throw invalidArgument(
      `replicationFactor must be a whole number from 1 to 255, not ${String(replicationFactor)}.`,
    );
  return { ...options, replication_factor: replicationFactor };
}

/** A number is an id and a string a name. Getting something that does not exist resolves to `undefined`. */
export abstract class AdminCommands {
  /** @internal */
  abstract run<T>(call: Call<T>, options?: CallOptions): Promise<T>;

  ping(call?: CallOptions) {
    return this.run(declaredCall('ping', {}), call);
  }

  getStats(call?: CallOptions) {
    return this.run(declaredCall('getStats', {}), call);
  }

  /** Resolves to a zip file. */
  getSnapshot(request: SnapshotRequest = {}, call?: CallOptions) {
    checkSnapshot(request);
    return this.run(
      declaredCall('getSnapshot', { compression: request.compression ?? 2, types: request.types ?? [100] }),
      call,
    );
  }

  getCluster(call?: CallOptions) {
    return this.run(declaredCall('getCluster', {}), call);
  }

  describeOptions(scope: OptionScope, call?: CallOptions) {
    return this.run(declaredCall('describeOptions', { scope }), call);
  }

  getMe(call?: CallOptions) {
    return this.run(declaredCall('getMe', {}), call);
  }

  getClient(clientId: number, call?: CallOptions) {
    return this.run(declaredCall('getClient', { clientId }), call);
  }

  getClients(call?: CallOptions) {
    return this.run(declaredCall('getClients', {}), call);
  }

  getUser(user: Identifier, call?: CallOptions) {
    return this.run(declaredCall('getUser', { user }), call);
  }

  getUsers(call?: CallOptions) {
    return this.run(declaredCall('getUsers', {}), call);
  }

  async createUser(user: NewUser, call?: CallOptions) {
    checkNewUser(user);
    return this.run(
      declaredCall('createUser', {
        username: user.username,
        password: user.password,
        status: user.status ?? 'active',
        permissions: permissionsFrom(user.permissions),
        options: optionsFrom(user.options),
      }),
      call,
    );
  }

  async updateUser(user: Identifier, update: UserUpdate, call?: CallOptions) {
    checkUserUpdate(update);
    return this.run(
      declaredCall('updateUser', {
        user,
        username: update.username,
        status: update.status,
        ...changesFrom(update),
      }),
      call,
    );
  }

  deleteUser(user: Identifier, call?: CallOptions) {
    return this.run(declaredCall('deleteUser', { user }), call);
  }

  updatePermissions(user: Identifier, permissions: PermissionsToSet | undefined, call?: CallOptions) {
    return this.run(
      declaredCall('updatePermissions', { user, permissions: permissionsFrom(permissions) }),
      call,
    );
  }

  changePassword(user: Identifier, currentPassword: string, newPassword: string, call?: CallOptions) {
    return this.run(declaredCall('changePassword', { user, currentPassword, newPassword }), call);
  }

  /** Needs `manageUsers`, and not the current password. It ends the user's logins. */
  resetPassword(user: Identifier, newPassword: string, call?: CallOptions) {
    return this.run(declaredCall('resetPassword', { user, newPassword }), call);
  }

  logout(call?: CallOptions) {
    return this.run(declaredCall('logout', {}), call);
  }

  getTokens(call?: CallOptions) {
    return this.run(declaredCall('getTokens', {}), call);
  }

  /** Resolves to the token, which the broker shows only this once. */
  createToken(name: string, token: NewToken = {}, call?: CallOptions) {
    checkNewToken(token);
    const { expiryMs = 0 } = token;
    return this.run(declaredCall('createToken', { name, expiry: expiryMs * 1000 }), call);
  }

  deleteToken(name: string, call?: CallOptions) {
    return this.run(declaredCall('deleteToken', { name }), call);
  }

  getStream(stream: Identifier, call?: CallOptions) {
    return this.run(declaredCall('getStream', { stream }), call);
  }

  getStreams(call?: CallOptions) {
    return this.run(declaredCall('getStreams', {}), call);
  }

  async createStream(name: string, stream: NewStream = {}, call?: CallOptions) {
    checkNewStream(stream);
    return this.run(declaredCall('createStream', { name, options: optionsFrom(stream.options) }), call);
  }

  async updateStream(stream: Identifier, update: NamedUpdate, call?: CallOptions) {
    checkUpdate(update);
    return this.run(
      declaredCall('updateStream', { stream, name: update.name, ...changesFrom(update) }),
      call,
    );
  }

  deleteStream(stream: Identifier, call?: CallOptions) {
    return this.run(declaredCall('deleteStream', { stream }), call);
  }

  purgeStream(stream: Identifier, call?: CallOptions) {
    return this.run(declaredCall('purgeStream', { stream }), call);
  }

  getTopic(stream: Identifier, topic: Identifier, call?: CallOptions) {
    return this.run(declaredCall('getTopic', { stream, topic }), call);
  }

  getTopics(stream: Identifier, call?: CallOptions) {
    return this.run(declaredCall('getTopics', { stream }), call);
  }

  async createTopic(stream: Identifier, name: string, topic: NewTopic = {}, call?: CallOptions) {
    checkNewTopic(topic);
    return this.run(
      declaredCall('createTopic', {
        stream,
        name,
        partitionCount: topic.partitionCount ?? 1,
        options: optionsFrom(topicOptions(topic)),
        byOfficialSdk: false,
      }),
      call,
    );
  }

  async updateTopic(stream: Identifier, topic: Identifier, update: TopicUpdate, call?: CallOptions) {
    checkTopicUpdate(update);
    return this.run(
      declaredCall('updateTopic', {
        stream,
        topic,
        name: update.name,
        ...changesFrom({ ...update, options: topicOptions(update) }),
      }),
      call,
    );
  }

  deleteTopic(stream: Identifier, topic: Identifier, call?: CallOptions) {
    return this.run(declaredCall('deleteTopic', { stream, topic }), call);
  }

  purgeTopic(stream: Identifier, topic: Identifier, call?: CallOptions) {
    return this.run(declaredCall('purgeTopic', { stream, topic }), call);
  }

  createPartitions(stream: Identifier, topic: Identifier, count: number, call?: CallOptions) {
    return this.run(declaredCall('createPartitions', { stream, topic, count }), call);
  }

  deletePartitions(stream: Identifier, topic: Identifier, count: number, call?: CallOptions) {
    return this.run(declaredCall('deletePartitions', { stream, topic, count }), call);
  }

  /** Deletes up to `count` of the oldest sealed segments. */
  deleteSegments(partition: InPartition, count: number, call?: CallOptions) {
    return this.run(declaredCall('deleteSegments', { ...partition, count }), call);
  }

  getPartitionRoute(partition: InPartition, call?: CallOptions) {
    return this.run(declaredCall('getPartitionRoute', { ...partition }), call);
  }

  /** Resolves when the partition's messages are on disk. */
  flush(partition: InPartition, call?: CallOptions) {
    return this.run(declaredCall('flush', { ...partition, fsync: true }), call);
  }

  getGroup(stream: Identifier, topic: Identifier, group: Identifier, call?: CallOptions) {
    return this.run(declaredCall('getGroup', { stream, topic, group }), call);
  }

  getGroups(stream: Identifier, topic: Identifier, call?: CallOptions) {
    return this.run(declaredCall('getGroups', { stream, topic }), call);
  }

  createGroup(stream: Identifier, topic: Identifier, name: string, call?: CallOptions) {
    return this.run(declaredCall('createGroup', { stream, topic, name }), call);
  }

  deleteGroup(stream: Identifier, topic: Identifier, group: Identifier, call?: CallOptions) {
    return this.run(declaredCall('deleteGroup', { stream, topic, group }), call);
  }

  /** Membership ends with the connection. */
  joinGroup(stream: Identifier, topic: Identifier, group: Identifier, call?: CallOptions) {
    return this.run(declaredCall('joinGroup', { stream, topic, group }), call);
  }

  leaveGroup(stream: Identifier, topic: Identifier, group: Identifier, call?: CallOptions) {
    return this.run(declaredCall('leaveGroup', { stream, topic, group }), call);
  }

  /** This member's partitions, or undefined if it is no member. */
  syncGroup(stream: Identifier, topic: Identifier, group: Identifier, call?: CallOptions) {
    return this.run(declaredCall('syncGroup', { stream, topic, group }), call);
  }
}
