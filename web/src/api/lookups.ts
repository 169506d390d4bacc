/** Reads that several pages make, some of which a user's rights may not reach. */
import type { MetricsSnapshot } from '../../../src/metrics/snapshot.js';
import { ApiError, path } from './http.js';
import type { Identifier } from './identifiers.js';
import { call } from './session.js';
import type { StreamDetails } from './types.js';

export const getSnapshot = () => call<MetricsSnapshot>('POST /inspect/metrics.snapshot', {});
export const getStream = (stream: Identifier) => call<StreamDetails>(path`GET /streams/${stream}`);
export const topicPath = (stream: Identifier, topic: Identifier) => path`/streams/${stream}/topics/${topic}`;

/** Undefined if the broker refuses with one of `statuses`. */
export async function unless<Reply>(statuses: number[], reply: Promise<Reply>): Promise<Reply | undefined> {
  try {
    return await reply;
  } catch (error) {
    if (error instanceof ApiError && statuses.includes(error.status)) return undefined;
    throw error;
  }
}

export const ifAllowed = <Reply>(reply: Promise<Reply>) => unless([403], reply);
