/** What a topic would lose to tighter limits. */
import { brokerNowMs } from '../../api/http.js';
import { call } from '../../api/session.js';
import type { TopicDetails } from '../../api/types.js';
import { bytesIn, count, plural, size } from '../../lib/format.js';
import { readPage } from '../messages/reading.js';
import { amountIn, compacts, deletes, EXPIRY, limitIn, MAX_SIZE, type Setting } from './settings.js';

/** Counting takes a poll for each. */
const COUNTED_PARTITIONS = 64;

async function defaultOf(key: string): Promise<number> {
  const described = await call<{ key: string; default_value: number[] }[]>('GET /options/topic');
  const bytes = described.find((each) => each.key === key)?.default_value ?? [];
  return limitIn(bytes.reduceRight((high, byte) => high * 256 + byte, 0));
}

/** Undefined unless the edits lower it, or make it apply. */
async function lowered(setting: Setting, topic: TopicDetails, edits: Record<string, string>) {
  const cleanup = topic.options.cleanup?.value;
  if (!deletes(edits.cleanup ?? cleanup)) return undefined;
  const text = edits[setting.key];
  const stated = limitIn(topic.options[setting.key]?.value);
  const limit = text === undefined ? stated : (amountIn(setting, text) ?? (await defaultOf(setting.key)));
  return limit < (deletes(cleanup) ? stated : Infinity) ? limit : undefined;
}

async function expiryLoss(path: string, topic: TopicDetails, expiryMicros: number): Promise<string> {
  const rule = `Messages older than ${EXPIRY.quantity?.format(expiryMicros)} are deleted for good`;
  const filled = topic.partitions.filter((each) => each.messages_count > 0);
  if (filled.length > COUNTED_PARTITIONS)
    return `${rule}. The topic has ${plural(topic.messages_count, 'message')}.`;
  const value = Math.max(0, Math.round(brokerNowMs() * 1000 - expiryMicros));
  let olderCount = 0;
  let hasGaps = false;
  for (const { id, current_offset, messages_count } of filled) {
    const [oldestKept] = (await readPage(path, id, { kind: 'timestamp', value }, 1)).messages;
    const [oldest] = (await readPage(path, id, { kind: 'first' }, 1)).messages;
    if (!oldest || oldest.offset === oldestKept?.offset) continue;
    hasGaps ||= oldestKept !== undefined && current_offset + 1 - oldest.offset > messages_count;
    olderCount += Math.min(messages_count, (oldestKept?.offset ?? Infinity) - oldest.offset);
  }
  return `${rule}: just now, ${hasGaps ? 'up to ' : ''}${count(olderCount)} of ${plural(topic.messages_count, 'message')}.`;
}

function sizeLoss(topic: TopicDetails, maxBytes: number): string {
  const excessBytes = bytesIn(topic.size) - maxBytes;
  const rule = `Past ${size(maxBytes)}, the oldest messages are deleted for good`;
  return `${rule}: just now, ${excessBytes > 0 ? `about ${size(excessBytes)}` : 'none'} of ${size(bytesIn(topic.size))}.`;
}

export async function retentionLosses(path: string, topic: TopicDetails, edits: Record<string, string>) {
  if (topic.messages_count === 0) return [];
  const expiryMicros = await lowered(EXPIRY, topic, edits);
  const maxBytes = await lowered(MAX_SIZE, topic, edits);
  return [
    compacts(edits.cleanup) &&
      !compacts(topic.options.cleanup?.value) &&
      'Of the messages with one key, all but the last are deleted for good. From now on, a message with no key is refused.',
    expiryMicros !== undefined && (await expiryLoss(path, topic, expiryMicros)),
    maxBytes !== undefined && sizeLoss(topic, maxBytes),
  ];
}
