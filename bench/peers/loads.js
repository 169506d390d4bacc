const BULK = { clients: 4, batchMessages: 1000, messageBytes: 1000, batches: 250 };
const BATCHED = { clients: 4, batchMessages: 100, messageBytes: 100, batches: 4000 };
const PACED = { clients: 4, batchMessages: 100, messageBytes: 1000, batches: 1000, rateLimit: '200MB' };
const GROUP = { ...BATCHED, batches: 3000, partitions: 8 };
const APPLICATION = { ...GROUP, batches: 2500, isApplication: true };
const BYSTANDER = { ...BATCHED, batches: 2000, rateLimit: '40MB', passes: ['write'] };

/**
 * One stream of one partition for each client; `batches` is for each client. With `partitions`, all share one topic
 * of that many, and read it as a group. With `readers`, that many each read all of the one client's partition.
 * A poll asks for a batch's count, or `pollMessages`. `passes` are a write and a read unless it says otherwise; `tail` does both at once.
 */
export const LOADS = {
  bulk: BULK,
  batched: BATCHED,
  single: { clients: 16, batchMessages: 1, messageBytes: 100, batches: 2500 },
  lone: { clients: 1, batchMessages: 1, messageBytes: 100, batches: 15_000 },
  paced: PACED,
  persisted: {
    clients: 16,
    batchMessages: 10,
    messageBytes: 1000,
    batches: 400,
    persisted: true,
    passes: ['write'],
  },
  group: GROUP,
  tailing: { ...BATCHED, batches: 2000, passes: ['tail'] },
  'fan-out': { clients: 1, readers: 8, batchMessages: 100, messageBytes: 1000, batches: 2000 },
  '1000-partitions': { ...GROUP, partitions: 1000 },
  'bulk-resliced': { ...BULK, pollMessages: 500 },
  'bulk-encrypted': { ...BULK, encrypted: true },
  'batched-encrypted': { ...BATCHED, encrypted: true },
  application: APPLICATION,
  'application-compressed': { ...APPLICATION, compressed: true },
  'beside-plain': { ...BYSTANDER, neighbour: 'none' },
  'beside-compressed': { ...BYSTANDER, neighbour: 'gzip' },
};

/** iggy-bench cannot report on fewer. */
export const MIN_BATCHES = 2;

export function passesOf(load) {
  return load.passes ?? ['write', 'read'];
}

export function messageCount(load, direction) {
  const clients = (direction === 'read' && load.readers) || load.clients;
  return clients * load.batches * load.batchMessages;
}
