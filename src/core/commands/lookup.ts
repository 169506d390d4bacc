/** From the names in a command to what they mean. Like Iggy, a missing name gets the missing id's error. */
import type { InStream, InTopic } from '../../protocol/commands.js';
import { BrokerError, type StatusName } from '../../protocol/errors.js';
import type { Identifier } from '../../protocol/records.js';
import type { OfTopic } from '../catalog/changes.js';
import { known, type StreamEntry } from '../catalog/state.js';
import type { LiveGroup } from '../groups/live-group.js';
import type { LiveTopic } from '../topics/live-topic.js';
import type { Core } from './core.js';

export function missing(code: StatusName, what: string, identifier: Identifier): never {
  throw new BrokerError(code, `There is no ${what} ${JSON.stringify(identifier)}.`);
}

export function streamOf(core: Core, { stream }: InStream): StreamEntry {
  return core.state.streams.get(stream) ?? missing('streamIdNotFound', 'stream', stream);
}

export function topicOf(core: Core, command: InTopic): LiveTopic {
  const entry = streamOf(core, command).topics.get(command.topic);
  return core.topics.of(entry ?? missing('topicIdNotFound', 'topic', command.topic));
}

export function findTopic(core: Core, command: InTopic): LiveTopic | undefined {
  const entry = core.state.streams.get(command.stream)?.topics.get(command.topic);
  return entry && core.topics.of(entry);
}

export function findGroup(topic: LiveTopic | undefined, group: Identifier): LiveGroup | undefined {
  const entry = topic?.entry.groups.get(group);
  return entry && known(topic?.groups.get(entry.id));
}

export function groupOf(topic: LiveTopic, group: Identifier): LiveGroup {
  return findGroup(topic, group) ?? missing('groupIdNotFound', 'consumer group', group);
}

export function idsOf({ entry }: LiveTopic): OfTopic {
  return { streamId: entry.streamId, topicId: entry.id };
}
