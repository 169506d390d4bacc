/** Permissions as Iggy's JSON has them: flags in snake case, and streams and topics by id. */
import { z } from 'zod';
import type { Permissions, StreamPermissions, TopicPermissions } from '../protocol/records.js';
import { GLOBAL_FLAGS, STREAM_FLAGS, TOPIC_FLAGS } from '../protocol/records.js';
import { snakeCase } from './failures.js';
import { checked, u32Text } from './inputs.js';
import { boolean, keyed, orNull, record, type View, via } from './views.js';

function byFlag<Flag extends string, T>(flags: readonly Flag[], make: (flag: Flag) => T): Record<string, T> {
  return Object.fromEntries(flags.map((flag) => [snakeCase(flag), make(flag)]));
}

const flagFields = (flags: readonly string[]) => byFlag(flags, () => z.boolean().default(false));
const flagsJson = (flags: readonly string[]) => z.strictObject(flagFields(flags));

function flagsIn<Flag extends string>(flags: readonly Flag[], json: Record<string, unknown>) {
  return Object.fromEntries(flags.map((flag) => [flag, json[snakeCase(flag)]])) as Record<Flag, boolean>;
}

function byId<Item extends z.ZodType>(item: Item) {
  return z
    .record(z.string(), item)
    .nullish()
    .transform((items) =>
      Object.entries(items ?? {}).map(([id, json]) => ({
        id: checked(u32Text, id, "permissions' ids"),
        json,
      })),
    );
}

const topicsJson = byId(flagsJson(TOPIC_FLAGS)).transform((topics) =>
  topics.map(({ id, json }): TopicPermissions => ({ topicId: id, ...flagsIn(TOPIC_FLAGS, json) })),
);

export const permissionsJson = z
  .strictObject({
    global: flagsJson(GLOBAL_FLAGS).prefault({}),
    streams: byId(z.strictObject({ ...flagFields(STREAM_FLAGS), topics: topicsJson })),
  })
  .transform(
    ({ global, streams }): Permissions => ({
      global: flagsIn(GLOBAL_FLAGS, global),
      streams: streams.map(({ id, json }) => ({
        streamId: id,
        ...flagsIn(STREAM_FLAGS, json),
        topics: json.topics,
      })),
    }),
  )
  .nullish()
  .transform((permissions) => permissions ?? undefined);

function flagViews<Flag extends string>(flags: readonly Flag[]) {
  return byFlag(flags, (flag) => via((value: Record<Flag, boolean>) => value[flag], boolean));
}

function keyedOrNull<T>(idOf: (item: T) => number, item: View<T>): View<readonly T[]> {
  return via((items) => (items.length > 0 ? items : undefined), orNull(keyed(idOf, item)));
}

const topic = record<TopicPermissions>(flagViews(TOPIC_FLAGS));
const stream = record<StreamPermissions>({
  ...flagViews(STREAM_FLAGS),
  topics: ['topics', keyedOrNull(({ topicId }) => topicId, topic)],
});

export const permissions = record<Permissions>({
  global: ['global', record<Permissions['global']>(flagViews(GLOBAL_FLAGS))],
  streams: ['streams', keyedOrNull(({ streamId }) => streamId, stream)],
});
