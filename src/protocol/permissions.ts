import { type Codec, flag, optional, sized, struct, u32 } from './codec/codec.js';
import type { GlobalPermissions, Permissions, StreamPermissions, TopicPermissions } from './records.js';
import { eachFlag, GLOBAL_FLAGS, STREAM_FLAGS, TOPIC_FLAGS } from './records.js';

/** A flag before each item, and a zero after the last. */
function chained<T>(item: Codec<T>): Codec<readonly T[]> {
  return {
    read(reader) {
      const items: T[] = [];
      while (reader.flag()) items.push(item.read(reader));
      return items;
    },
    write(writer, items) {
      for (const value of items) {
        writer.flag(true);
        item.write(writer, value);
      }
      writer.flag(false);
    },
  };
}

const topic = struct<TopicPermissions>({ topicId: u32, ...eachFlag(TOPIC_FLAGS, flag) });
const stream = struct<StreamPermissions>({
  streamId: u32,
  ...eachFlag(STREAM_FLAGS, flag),
  topics: chained(topic),
});
const global = struct<GlobalPermissions>(eachFlag(GLOBAL_FLAGS, flag));

const maybePermissions = optional(sized(struct<Permissions>({ global, streams: chained(stream) })));

/** What the Node SDK appends to "no permissions": a block of one zero byte. */
const NODE_PLACEHOLDER = Buffer.of(1, 0, 0, 0, 0);

/** What Go's SDKs for Iggy 0.6 and 0.7 append to a new user's permissions. */
const GO_PADDING = Buffer.of(0);

function paddingAfter(permissions: Permissions | undefined): Buffer | undefined {
  if (permissions === undefined) return NODE_PLACEHOLDER;
  // They leave out the flags between streams, so several would be read as rights that nobody gave.
  return permissions.streams.length <= 1 ? GO_PADDING : undefined;
}

export const permissionsInRequest: Codec<Permissions | undefined> = {
  read(reader) {
    const value = maybePermissions.read(reader);
    const rest = reader.bytes.subarray(reader.at, reader.end);
    if (paddingAfter(value)?.equals(rest)) reader.skip(rest.length);
    return value;
  },
  write: maybePermissions.write,
};

/** Here "no permissions" takes four zero bytes. */
export const permissionsInReply: Codec<Permissions | undefined> = {
  read(reader) {
    const value = maybePermissions.read(reader);
    if (value === undefined) reader.skip(3);
    return value;
  },
  write(writer, value) {
    maybePermissions.write(writer, value);
    if (value === undefined) writer.zeros(3);
  },
};
