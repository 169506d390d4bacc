import type { LiveTopic } from '../topics/live-topic.js';
import { finishAll } from '../topics/live-topics.js';
import { changedOptions, optionsForNewTopic } from '../topics/options.js';
import { Right } from '../users/rights.js';
import { checkCount, checkName, Limits, nextId } from './checks.js';
import { describeTopic, topicDetails, topicsIn } from './describe.js';
import { type Entries, exclusive, immediate } from './entry.js';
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

export const topicCommands: Entries<
  'getTopic' | 'getTopics' | 'createTopic' | 'updateTopic' | 'deleteTopic' | 'purgeTopic'
> = {
  getTopic: immediate(Right.readTopic, ({ core, command }) => {
    const topic = findTopic(core, command);
    return topic && topicDetails(topic);
  }),

  getTopics: immediate(Right.readTopic, ({ core, command }) => {
    const stream = core.state.streams.get(command.stream);
    return stream ? topicsIn(core, stream).map(describeTopic) : [];
  }),

  createTopic: exclusive(Right.manageTopic, async ({ core, command }, commit) => {
    const { name, partitionCount } = command;
    const { id: streamId, topics } = streamOf(core, command);
    checkName('topic', name, topics);
    checkRoomForPartitions(core, partitionCount);
    checkCount(core.topics.size + 1, Limits.topics, 'topics', 'tooManyTopics');
    const id = nextId(topics, Limits.topicsPerStream, 'topics in a stream', 'tooManyTopics');
    const options = optionsForNewTopic(command.options, command.byOfficialSdk, core.config);
    await commit({ type: 'createTopic', streamId, id, name, createdAt: core.now(), partitionCount, options });
    return topicDetails(topicOf(core, { stream: streamId, topic: id }));
  }),

  updateTopic: exclusive(Right.manageTopic, async ({ core, command }, commit) => {
    const topic = topicOf(core, command);
    const { name = topic.entry.name } = command;
    checkName('topic', name, streamOf(core, command).topics, topic.entry);
    const options = changedOptions(topic.entry.options, command, core.config);
    await commit({ type: 'updateTopic', ...idsOf(topic), name, options });
  }),

  deleteTopic: exclusive(Right.manageTopic, ({ core, command }, commit) =>
    commit({ type: 'deleteTopic', ...idsOf(topicOf(core, command)) }),
  ),

  purgeTopic: exclusive(Right.manageTopic, ({ core, command }) => purge([topicOf(core, command)])),
};
