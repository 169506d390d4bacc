/** From the names in a command to what they mean. Like Iggy, a missing name gets the missing id's error. */
import type { InStream, InTopic } from '../../protocol/commands.js';
import { BrokerError, type StatusName } from '../../protocol/errors.js';
import type { Identifier } from '../../protocol/records.js';
import type { OfTopic } from '../catalog/changes.js';
import { known, type StreamEntry } from '../catalog/state.js';
import type { GroupView } from '../groups/group-view.js';
import type { LiveTopic } from '../topics/live-topic.js';
import type { View } from '../view.js';

export function missing(code: StatusName, what: string, identifier: Identifier): never {
  throw new BrokerError(code, `There is no ${what} ${JSON.stringify(identifier)}.`);
}

export function streamOf(view: View, { stream }: InStream): StreamEntry {
  return view.state.streams.get(stream) ?? missing('streamIdNotFound', 'stream', stream);
}

export function topicOf<Group extends GroupView>(view: View<Group>, command: InTopic): LiveTopic<Group> {
  const entry = streamOf(view, command).topics.get(command.topic);
  return view.topics.of(entry ?? missing('topicIdNotFound', 'topic', command.topic));
}

export function findTopic<Group extends GroupView>(
  view: View<Group>,
  command: InTopic,
): LiveTopic<Group> | undefined {
  const entry = view.state.streams.get(command.stream)?.topics.get(command.topic);
  return entry && view.topics.of(entry);
}

export function findGroup<Group extends GroupView>(
  topic: LiveTopic<Group> | undefined,
  group: Identifier,
): Group | undefined {
  const entry = topic?.entry.groups.get(group);
  return entry && known(topic?.groups.get(entry.id));
}

export function groupOf<Group extends GroupView>(topic: LiveTopic<Group>, group: Identifier): Group {
  return findGroup(topic, group) ?? missing('groupIdNotFound', 'consumer group', group);
}

export function idsOf({ entry }: LiveTopic<GroupView>): OfTopic {
  return { streamId: entry.streamId, topicId: entry.id };
}
