/** What polls and event streams share. */
import { FrameFormat } from '../kernel/layouts.js';
import type { InTopic, PollCommand, PollResult } from '../protocol/commands.js';
import { type Identifier, NO_CONTEXT } from '../protocol/records.js';
import type { Section } from './polled-json.js';

/** HTTP has no lasting connection, so it never reads as a group's member. */
export function asConsumer({ stream, topic }: InTopic, consumer: Identifier) {
  return { stream, topic, consumerKind: 'consumer', consumer, context: NO_CONTEXT } as const;
}

type PollChoices = Pick<
  PollCommand,
  'partitionId' | 'strategy' | 'value' | 'count' | 'maxBytes' | 'autoCommit'
> &
  Partial<Pick<PollCommand, 'context'>>;

export function pollCommand(topic: InTopic, consumer: Identifier, choices: PollChoices): PollCommand {
  const fixed = {
    rotate: false,
    notOwned: 'error',
    waitMs: 0,
    minCount: 1,
    format: FrameFormat.keyed,
  } as const;
  return { kind: 'poll', ...asConsumer(topic, consumer), ...fixed, ...choices };
}

/** What a message's JSON takes beside its payload and headers. */
const JSON_BYTES_A_MESSAGE = 256;

/** The memory that a copy of these messages and their JSON are taken to need. */
export function conversionBytes({
  count,
  startAt,
  endAt,
}: Pick<PollResult['messages'], 'count' | 'startAt' | 'endAt'>): number {
  return Math.ceil(((endAt - startAt) * 7) / 3) + count * JSON_BYTES_A_MESSAGE;
}

/** A copy, so that a slow HTTP client never holds memory that a shard needs for others. */
export function copySection({ partitionId, messages }: PollResult): Section {
  return { partitionId, batches: new Uint8Array(messages.bytes.subarray(messages.startAt, messages.endAt)) };
}
