import type {
  GlobalPermissions,
  Permissions,
  StreamPermissions,
  TopicPermissions,
} from '../../protocol/records.js';
import { optionCheck } from '../warnings.js';

interface StreamPermissionsToSet extends Partial<Omit<StreamPermissions, 'topics'>> {
  readonly streamId: number;
  readonly topics?: readonly (Partial<TopicPermissions> & { readonly topicId: number })[];
}

/** Whatever is left out is not granted. */
export interface PermissionsToSet {
  readonly global?: Partial<GlobalPermissions>;
  readonly streams?: readonly StreamPermissionsToSet[];
}

const MESSAGE_RIGHTS = { pollMessages: true, sendMessages: true } as const;
const TOPIC_RIGHTS = { ...MESSAGE_RIGHTS, manageTopics: true, readTopics: true } as const;
const checkPermissions = optionCheck<PermissionsToSet>('A set of permissions', {
  global: true,
  streams: true,
});
const checkGlobal = optionCheck<GlobalPermissions>('permissions.global', {
  ...TOPIC_RIGHTS,
  manageServers: true,
  readServers: true,
  manageUsers: true,
  readUsers: true,
  manageStreams: true,
  readStreams: true,
});
const checkStream = optionCheck<StreamPermissions>("A stream's entry in permissions", {
  ...TOPIC_RIGHTS,
  streamId: true,
  manageStream: true,
  readStream: true,
  topics: true,
});
const checkTopic = optionCheck<TopicPermissions>("A topic's entry in permissions", {
  ...MESSAGE_RIGHTS,
  topicId: true,
  manageTopic: true,
  readTopic: true,
});

/** Missing flags stay missing: the wire writes them as false. */
export function permissionsFrom(given: PermissionsToSet | undefined): Permissions | undefined {
  if (given === undefined) return undefined;
  const { global = {}, streams = [] } = given;
  checkPermissions(given);
  checkGlobal(global);
  for (const stream of streams) {
    checkStream(stream);
    for (const topic of stream.topics ?? []) checkTopic(topic);
  }
  return {
    global,
    streams: streams.map((stream) => ({ ...stream, topics: stream.topics ?? [] })),
  } as Permissions;
}
