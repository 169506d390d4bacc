/** Permissions as Iggy's JSON has them: flags in snake case, and streams and topics by id. */
import { z } from 'zod';
import type { Permissions, StreamPermissions, TopicPermissions } from '../protocol/records.js';
import { snakeCase } from './failures.js';
import { checked, u32Text } from './inputs.js';
import { boolean, keyed, orNull, record, type View, via } from './views.js';

const MESSAGES = ['pollMessages', 'sendMessages'] as const;
const TOPICS = ['manageTopics', 'readTopics', ...MESSAGES] as const;
const OF_TOPIC = ['manageTopic', 'readTopic', ...MESSAGES] as const;
const OF_STREAM = ['manageStream', 'readStream', ...TOPICS] as const;
const SERVER = ['manageServers', 'readServers', 'manageUsers', 'readUsers'] as const;
const GLOBAL = [...SERVER, 'manageStreams', 'readStreams', ...TOPICS] as const;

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

const topicsJson = byId(flagsJson(OF_TOPIC)).transform((topics) =>
  topics.map(({ id, json }): TopicPermissions => ({ topicId: id, ...flagsIn(OF_TOPIC, json) })),
);

export const permissionsJson = z
  .strictObject({
    global: flagsJson(GLOBAL).prefault({}),
    streams: byId(z.strictObject({ ...flagFields(OF_STREAM), topics: topicsJson })),
  })
  .transform(
    ({ global, streams }): Permissions => ({
      global: flagsIn(GLOBAL, global),
      streams: streams.map(({ id, json }) => ({
        streamId: id,
        ...flagsIn(OF_STREAM, json),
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

const topic = record<TopicPermissions>(flagViews(OF_TOPIC));
const stream = record<StreamPermissions>({
  ...flagViews(OF_STREAM),
  topics: ['topics', keyedOrNull(({ topicId }) => topicId, topic)],
});

export const permissions = record<Permissions>({
  global: ['global', record<Permissions['global']>(flagViews(GLOBAL))],
  streams: ['streams', keyedOrNull(({ streamId }) => streamId, stream)],
});
