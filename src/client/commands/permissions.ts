import type {
  GlobalPermissions,
  Permissions,
  StreamPermissions,
  TopicPermissions,
} from '../../protocol/records.js';
import { eachFlag, GLOBAL_FLAGS, STREAM_FLAGS, TOPIC_FLAGS } from '../../protocol/records.js';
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

const checkPermissions = optionCheck<PermissionsToSet>('A set of permissions', {
  global: true,
  streams: true,
});
const checkGlobal = optionCheck<GlobalPermissions>('permissions.global', eachFlag(GLOBAL_FLAGS, true));
const checkStream = optionCheck<StreamPermissions>("A stream's entry in permissions", {
  ...eachFlag(STREAM_FLAGS, true),
  streamId: true,
  topics: true,
});
const checkTopic = optionCheck<TopicPermissions>("A topic's entry in permissions", {
  ...eachFlag(TOPIC_FLAGS, true),
  topicId: true,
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
