import type {
  GlobalPermissions,
  Permissions,
  StreamPermissions,
  TopicPermissions,
} from '../../protocol/records.js';

interface StreamPermissionsToSet extends Partial<Omit<StreamPermissions, 'topics'>> {
  readonly streamId: number;
  readonly topics?: readonly (Partial<TopicPermissions> & { readonly topicId: number })[];
}

/** Whatever is left out is not granted. */
export interface PermissionsToSet {
  readonly global?: Partial<GlobalPermissions>;
  readonly streams?: readonly StreamPermissionsToSet[];
}

/** Missing flags stay missing: the wire writes them as false. */
export function permissionsFrom(given: PermissionsToSet | undefined): Permissions | undefined {
  if (given === undefined) return undefined;
  const { global = {}, streams = [] } = given;
  return {
    global,
    streams: streams.map((stream) => ({ ...stream, topics: stream.topics ?? [] })),
  } as Permissions;
}
