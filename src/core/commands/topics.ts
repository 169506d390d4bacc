import { randomUUID } from 'node:crypto';
import type { LiveTopic } from '../topics/live-topic.js';
import { finishAll } from '../topics/live-topics.js';
import { changedOptions, optionsForNewTopic } from '../topics/options.js';
import { Right } from '../users/rights.js';
import { checkCount, checkName, Limits, nextId } from './checks.js';
import { describeTopic, topicDetails, topicsIn } from './describe.js';
import { describing, type Entries, exclusive, type Invocation } from './entry.js';
import { findTopic, idsOf, streamOf, topicOf } from './lookup.js';
import { checkRoomForPartitions } from './partitions.js';

/**
 * Each partition makes its own purge durable, and the catalog records none: replaying a purge after a
 * crash could take messages that were acknowledged since.
 */
export async function purge(topics: readonly LiveTopic[]): Promise<void> {
  await finishAll(topics.flatMap((topic) => topic.partitions.map(({ log }) => log.purge())));
  for (const group of topics.flatMap((topic) => [...topic.groups.values()])) group.forgetProgress();
}

export function topicsOfStream({ view, command }: Invocation<'getStream' | 'getTopics'>): LiveTopic[] {
  const stream = view.state.streams.get(command.stream);
  return stream ? topicsIn(view, stream) : [];
}

export const topicCommands: Entries<
  'getTopic' | 'getTopics' | 'createTopic' | 'updateTopic' | 'deleteTopic' | 'purgeTopic'
> = {
  getTopic: describing(
    Right.readTopic,
    ({ view, command }) => [findTopic(view, command) ?? []].flat(),
    ({ view, command }) => {
      const topic = findTopic(view, command);
      return topic && topicDetails(view, topic);
    },
  ),

  getTopics: describing(Right.readTopic, topicsOfStream, (invocation) =>
    topicsOfStream(invocation).map((topic) => describeTopic(invocation.view, topic)),
  ),

  createTopic: exclusive(Right.manageTopic, async ({ view, command }, commit) => {
    const { name, partitionCount } = command;
    const { id: streamId, topics } = streamOf(view, command);
    checkName('topic', name, topics);
    checkRoomForPartitions(view, partitionCount);
    checkCount(view.topics.size + 1, Limits.topics, 'topics', 'tooManyTopics');
    const id = nextId(topics, Limits.topicsPerStream, 'topics in a stream', 'tooManyTopics');
    const options = optionsForNewTopic(command.options, command.byOfficialSdk, view.config);
    const created = { id, name, createdAt: view.now(), identity: randomUUID() };
    await commit({ type: 'createTopic', streamId, ...created, partitionCount, options });
    return topicDetails(view, topicOf(view, { stream: streamId, topic: id }));
  }),

  updateTopic: exclusive(Right.manageTopic, async ({ view, client, command }, commit) => {
    const topic = topicOf(view, command);
    const { name = topic.entry.name } = command;
    checkName('topic', name, streamOf(view, command).topics, topic.entry);
    const mayBeUnmeant = !command.refusesCreateOnlyOptions && client.peer.transport !== 'http';
    const options = changedOptions(topic.entry.options, command, view.config, mayBeUnmeant);
    await commit({ type: 'updateTopic', ...idsOf(topic), name, options });
  }),

  deleteTopic: exclusive(Right.manageTopic, ({ view, command }, commit) =>
    commit({ type: 'deleteTopic', ...idsOf(topicOf(view, command)) }),
  ),

  purgeTopic: exclusive(Right.manageTopic, ({ view, command }) => purge([topicOf(view, command)])),
};
