/**
 * One stream of one partition for each client; `batches` is for each client. With `partitions`, all share one topic
 * of that many, and read it as a group.
 */
export const LOADS = {
  bulk: { clients: 4, batchMessages: 1000, messageBytes: 1000, batches: 250 },
  batched: { clients: 4, batchMessages: 100, messageBytes: 100, batches: 4000 },
  single: { clients: 16, batchMessages: 1, messageBytes: 100, batches: 2500 },
  lone: { clients: 1, batchMessages: 1, messageBytes: 100, batches: 15_000 },
  paced: { clients: 4, batchMessages: 100, messageBytes: 1000, batches: 1000, rateLimit: '200MB' },
  persisted: { clients: 16, batchMessages: 10, messageBytes: 1000, batches: 400, persisted: true },
  group: { clients: 4, batchMessages: 100, messageBytes: 100, batches: 3000, partitions: 8 },
};

/** iggy-bench cannot report on fewer. */
export const MIN_BATCHES = 2;

export function messageCount(load) {
  return load.clients * load.batches * load.batchMessages;
}
