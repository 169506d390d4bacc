/** Permissions as Iggy's command line writes them, such as `r_srv,s_msg` and `1:r_str#2:p_msg`. */
import { InvalidArgumentError } from 'commander';
import type {
  GlobalPermissions,
  Permissions,
  StreamPermissions,
  TopicPermissions,
} from '../protocol/records.js';
import { wholeNumber } from './arguments.js';

const MESSAGES = { pollMessages: 'p_msg', sendMessages: 's_msg' };
const TOPICS = { manageTopics: 'm_top', readTopics: 'r_top', ...MESSAGES };
const ON_TOPIC = { manageTopic: 'm_top', readTopic: 'r_top', ...MESSAGES };
const ON_STREAM = { manageStream: 'm_str', readStream: 'r_str', ...TOPICS };
const GLOBAL = {
  manageServers: 'm_srv',
  readServers: 'r_srv',
  manageUsers: 'm_usr',
  readUsers: 'r_usr',
  manageStreams: 'm_str',
  readStreams: 'r_str',
  ...TOPICS,
};

const longName = (field: string) => field.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);

function listNames(table: Record<string, string>): string {
  return Object.entries(table)
    .map(([field, short]) => `${longName(field)} (${short})`)
    .join(', ');
}

export const PERMISSIONS_HELP = `
Global permissions: ${listNames(GLOBAL)}
On a stream: ${listNames(ON_STREAM)}
On a topic: ${listNames(ON_TOPIC)}

Example: -g read_streams -s 1:send_messages -s 2:read_stream#0:poll_messages`;

function parseFlags<Field extends string>(
  list: string,
  table: Record<Field, string>,
): Record<Field, boolean> {
  const unclaimed = new Set(
    list
      .toLowerCase()
      .split(',')
      .map((name) => name.trim())
      .filter(Boolean),
  );
  const flags = Object.entries<string>(table).map(([field, short]) => [
    field,
    [longName(field), short].filter((name) => unclaimed.delete(name)).length > 0,
  ]);
  if (unclaimed.size > 0) {
    throw new InvalidArgumentError(
      `Unknown permission ${[...unclaimed].join(', ')}. Choose from ${listNames(table)}.`,
    );
  }
  return Object.fromEntries(flags);
}

function splitId(text: string): [id: number, list: string] {
  const [id = '', ...rest] = text.split(':');
  return [wholeNumber(0)(id), rest.join(':')];
}

export function parseGlobalPermissions(text: string): GlobalPermissions {
  return parseFlags(text, GLOBAL);
}

function parseTopicPermissions(text: string): TopicPermissions {
  const [topicId, list] = splitId(text);
  return { topicId, ...parseFlags(list, ON_TOPIC) };
}

export function parseStreamPermissions(text: string): StreamPermissions {
  const [stream = '', ...topics] = text.split('#');
  const [streamId, list] = splitId(stream);
  return { streamId, ...parseFlags(list, ON_STREAM), topics: topics.map(parseTopicPermissions) };
}

export interface PermissionOptions {
  readonly globalPermissions?: GlobalPermissions;
  readonly streamPermissions?: StreamPermissions[];
}

export function permissionsFrom({
  globalPermissions,
  streamPermissions,
}: PermissionOptions): Permissions | undefined {
  if (globalPermissions === undefined && streamPermissions === undefined) return undefined;
  return { global: globalPermissions ?? parseGlobalPermissions(''), streams: streamPermissions ?? [] };
}

function granted(flags: object): string {
  return Object.entries(flags)
    .filter(([, value]) => value === true)
    .map(([field]) => longName(field))
    .join(',');
}

/** In the form that `user permissions` reads. */
export function formatPermissions(permissions: Permissions | undefined): string {
  const streams = (permissions?.streams ?? []).map((stream) => {
    const topics = stream.topics.map((topic) => `#${topic.topicId}:${granted(topic)}`);
    return `-s ${stream.streamId}:${granted(stream)}${topics.join('')}`;
  });
  const global = granted(permissions?.global ?? {});
  return [...(global ? [`-g ${global}`] : []), ...streams].join(' ') || 'none';
}
