const GLOBAL_FLAGS = [
  'manageServers',
  'readServers',
  'manageUsers',
  'readUsers',
  'manageStreams',
  'readStreams',
  'manageTopics',
  'readTopics',
  'pollMessages',
  'sendMessages',
];
const STREAM_FLAGS = [
  'manageStream',
  'readStream',
  'manageTopics',
  'readTopics',
  'pollMessages',
  'sendMessages',
];
const TOPIC_FLAGS = ['manageTopic', 'readTopic', 'pollMessages', 'sendMessages'];

export const FLAGS = { global: GLOBAL_FLAGS, stream: STREAM_FLAGS, topic: TOPIC_FLAGS };

const flags = (all, set) => Object.fromEntries(all.map((flag) => [flag, set.includes(flag)]));

export function everywhere(...set) {
  return { global: flags(GLOBAL_FLAGS, set), streams: [] };
}

export function onStream(streamId, ...set) {
  return { ...everywhere(), streams: [{ streamId, ...flags(STREAM_FLAGS, set), topics: [] }] };
}

export function onTopic(streamId, topicId, ...set) {
  const permissions = onStream(streamId);
  permissions.streams[0].topics.push({ topicId, ...flags(TOPIC_FLAGS, set) });
  return permissions;
}
