import { expect, test } from 'vitest';
import { Right, Rights } from '../../dist/core/users/rights.js';
import { everywhere, FLAGS, onStream, onTopic } from './permissions.js';

const READ_TOPIC = ['readTopic', 'pollMessages'];
const MANAGE_TOPIC = ['manageTopic', 'sendMessages', ...READ_TOPIC];
const MANAGE_STREAM = ['manageStream', 'readStream', ...MANAGE_TOPIC];

/** What Iggy's server lets the holder of each flag do. */
const IMPLIED = {
  manageServers: ['manageServers', 'readServers'],
  readServers: ['readServers'],
  manageUsers: ['manageUsers', 'readUsers'],
  readUsers: ['readUsers'],
  manageStreams: MANAGE_STREAM,
  manageStream: MANAGE_STREAM,
  readStreams: ['readStream', ...READ_TOPIC],
  readStream: ['readStream', ...READ_TOPIC],
  manageTopics: MANAGE_TOPIC,
  manageTopic: MANAGE_TOPIC,
  readTopics: READ_TOPIC,
  readTopic: READ_TOPIC,
  pollMessages: ['pollMessages'],
  sendMessages: ['sendMessages'],
};

function held(permissions, ...place) {
  const rights = new Rights(permissions);
  const names = Object.keys(Right).filter((name) => name !== 'pollOrSendMessages');
  return new Set(names.filter((name) => rights.has(Right[name], ...place)));
}

test.each(FLAGS.global)('the global flag %s holds at every level', (flag) => {
  for (const place of [[], [3], [3, 5]]) {
    expect(held(everywhere(flag), ...place)).toEqual(new Set(IMPLIED[flag]));
  }
});

test.each(FLAGS.stream)("a stream's flag %s holds for it and its topics, and nowhere else", (flag) => {
  const permissions = onStream(3, flag);
  for (const place of [[3], [3, 5]]) expect(held(permissions, ...place)).toEqual(new Set(IMPLIED[flag]));
  for (const place of [[], [4], [4, 3]]) expect(held(permissions, ...place)).toEqual(new Set());
});

test.each(FLAGS.topic)("a topic's flag %s holds for that topic alone", (flag) => {
  const permissions = onTopic(0, 5, flag);
  expect(held(permissions, 0, 5)).toEqual(new Set(IMPLIED[flag]));
  for (const place of [[], [0], [0, 0], [1, 5]]) expect(held(permissions, ...place)).toEqual(new Set());
});

test('a flag left off lower down takes nothing away', () => {
  const permissions = { ...onTopic(1, 1, 'sendMessages'), global: everywhere('pollMessages').global };
  expect(held(permissions, 1, 1)).toEqual(new Set(['pollMessages', 'sendMessages']));
});

test('a user without permissions holds no right', () => {
  expect(held(undefined, 0, 0)).toEqual(new Set());
});
