import { z } from 'zod/v3';
import type { Commands } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import { refreshFigures } from '../figures.js';
import type { LiveTopic } from '../topics/live-topic.js';
import { finishAll } from '../topics/live-topics.js';
import { isCompacted } from '../topics/options.js';
import { Right } from '../users/rights.js';
import type { CoordinatorView } from '../view.js';
import { topicOf } from './lookup.js';
import type { Operations } from './operations.js';

const identifier = z.union([z.string().min(1), z.number().int().nonnegative()]);
const IN_TOPIC = z.object({ stream: identifier, topic: identifier });

const NAME = 'topics.compact';

/** Undefined for any other operation, and for input that names no topic. */
export function streamToCompact({ name, input }: Commands['manage']): string | number | undefined {
  try {
    return name === NAME ? IN_TOPIC.parse(JSON.parse(input)).stream : undefined;
  } catch {
    return undefined;
  }
}

async function totalsOf(view: CoordinatorView, topic: LiveTopic) {
  await refreshFigures(view.partitions, [topic]);
  const { partitions } = topic;
  return {
    messages: partitions.reduce((sum, { log }) => sum + log.messageCount, 0),
    bytes: partitions.reduce((sum, { log }) => sum + log.sizeBytes, 0),
  };
}

/** Compacts all that has been written to it. The figures from afterwards include what was sent meanwhile. */
async function compactTopic(view: CoordinatorView, topic: LiveTopic) {
  if (!isCompacted(topic.entry.options)) {
    const name = JSON.stringify(topic.entry.name);
    const message = `Topic ${name} is not compacted. Set its option cleanup to "compact" or "compact,delete".`;
    throw new BrokerError('invalidOptionValue', message);
  }
  const startedAtMs = performance.now();
  const before = await totalsOf(view, topic);
  const passes = topic.partitions.map(({ log }) => log.compact());
  await finishAll(passes);
  const figures = await Promise.all(passes);
  const after = await totalsOf(view, topic);
  return {
    partitions: passes.length,
    messagesBefore: before.messages,
    messagesAfter: after.messages,
    removedMessages: figures.reduce((sum, { removedMessages }) => sum + removedMessages, 0),
    removedTombstones: figures.reduce((sum, { removedTombstones }) => sum + removedTombstones, 0),
    bytesBefore: before.bytes,
    bytesAfter: after.bytes,
    durationMs: Math.round(performance.now() - startedAtMs),
  };
}

/** Whoever may purge a topic may compact it too. */
export function addCompaction(operations: Operations, view: CoordinatorView): void {
  operations.add('manage', NAME, IN_TOPIC, (names) => compactTopic(view, topicOf(view, names)));
  operations.grant(NAME, IN_TOPIC, (names, { rights }) => {
    const stream = view.state.streams.get(names.stream);
    return rights.has(Right.manageTopic, stream?.id, stream?.topics.get(names.topic)?.id);
  });
}
