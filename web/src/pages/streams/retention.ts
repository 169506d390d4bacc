/** What a topic would lose to tighter limits. */
import { brokerNowMs } from '../../api/http.js';
import { call } from '../../api/session.js';
import type { TopicDetails } from '../../api/types.js';
import { bytesIn, count, plural, size } from '../../lib/format.js';
import { readPage } from '../messages/reading.js';
import { amountIn, EXPIRY, limitIn, MAX_SIZE, type Setting } from './settings.js';

/** Counting takes a poll for each. */
const COUNTED_PARTITIONS = 64;

async function defaultOf(key: string): Promise<number> {
  const described = await call<{ key: string; default_value: number[] }[]>('GET /options/topic');
  const bytes = described.find((each) => each.key === key)?.default_value ?? [];
  return limitIn(bytes.reduceRight((high, byte) => high * 256 + byte, 0));
}

/** Undefined unless the edits lower it. */
async function lowered(setting: Setting, topic: TopicDetails, edits: Record<string, string>) {
  const text = edits[setting.key];
  if (text === undefined) return undefined;
  const limit = amountIn(setting, text) ?? (await defaultOf(setting.key));
  return limit < limitIn(topic.options[setting.key]?.value) ? limit : undefined;
}

async function expiryLoss(path: string, topic: TopicDetails, expiryMicros: number): Promise<string> {
  const rule = `Messages older than ${EXPIRY.quantity?.format(expiryMicros)} are deleted for good`;
  const filled = topic.partitions.filter((each) => each.messages_count > 0);
  if (filled.length > COUNTED_PARTITIONS)
    return `${rule}. The topic has ${plural(topic.messages_count, 'message')}.`;
  const value = Math.max(0, Math.round(brokerNowMs() * 1000 - expiryMicros));
  let olderCount = 0;
  for (const { id, current_offset, messages_count } of filled) {
    const [oldestKept] = (await readPage(path, id, { kind: 'timestamp', value }, 1)).messages;
    const keptCount = oldestKept ? Math.max(0, current_offset + 1 - oldestKept.offset) : 0;
    olderCount += Math.max(0, messages_count - keptCount);
  }
  return `${rule}: just now, ${count(olderCount)} of ${plural(topic.messages_count, 'message')}.`;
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
    expiryMicros !== undefined && (await expiryLoss(path, topic, expiryMicros)),
    maxBytes !== undefined && sizeLoss(topic, maxBytes),
  ];
}
