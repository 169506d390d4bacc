/** Polls and consumer offsets. */
import { z } from 'zod';
import type { ConsumerOffset } from '../../../protocol/records.js';
import { flagText, identifierText, u32, u32Text, u64, u64Text } from '../inputs.js';
import { polled } from '../polled-json.js';
import { asConsumer, pollCommand, takeSection } from '../reading.js';
import { commandRoute, route, TOPIC } from '../route.js';
import { integer, record } from '../views.js';

const OFFSETS = `${TOPIC}/consumer-offsets`;
/** Of stored messages in one reply. As JSON, small ones take several times as much. */
const MAX_POLL_BYTES = 4 * 1024 * 1024;

const inPartition = z.object({ partition_id: u32Text.optional() });
const ofConsumer = inPartition.extend({ consumer_id: identifierText.prefault('0') });
const pollQuery = ofConsumer.extend({
  kind: z.enum(['offset', 'timestamp', 'first', 'last', 'next']).default('offset'),
  value: u64Text.prefault('0'),
  count: u32Text.prefault('10'),
  auto_commit: flagText.prefault('false'),
});

const storedOffset = record<ConsumerOffset>({
  partition_id: ['partitionId', integer],
  current_offset: ['currentOffset', integer],
  stored_offset: ['storedOffset', integer],
});

export const pollRoutes = [
  route(
    `GET ${TOPIC}/messages`,
    { summary: 'Poll messages', query: pollQuery, reply: polled, replyBytes: 3 * MAX_POLL_BYTES },
    async ({ path, query }, exchange) => {
      const result = await exchange.run(
        pollCommand(path, query.consumer_id, {
          partitionId: query.partition_id,
          strategy: query.kind,
          value: query.value,
          count: query.count,
          maxBytes: MAX_POLL_BYTES,
          autoCommit: query.auto_commit,
        }),
      );
      const { count, currentOffset } = result.messages;
      const job = { kind: 'poll', ...takeSection(result), count, currentOffset } as const;
      return exchange.api.converter.run(job, job.batches.length, exchange.signal);
    },
  ),
  commandRoute(
    `GET ${OFFSETS}`,
    { summary: "Get a consumer's offset", query: ofConsumer, reply: storedOffset },
    ({ path, query }) => ({
      kind: 'getOffset',
      ...asConsumer(path, query.consumer_id),
      partitionId: query.partition_id,
    }),
  ),
  commandRoute(
    `PUT ${OFFSETS}`,
    {
      summary: "Store a consumer's offset",
      body: z.object({
        consumer_id: z.union([u32, identifierText]).default(0),
        partition_id: u32.nullish(),
        offset: u64,
      }),
    },
    ({ path, body }) => ({
      kind: 'storeOffset',
      ...asConsumer(path, body.consumer_id),
      partitionId: body.partition_id ?? undefined,
      offset: body.offset,
    }),
  ),
  commandRoute(
    `DELETE ${OFFSETS}/:consumer`,
    { summary: "Delete a consumer's offset", query: inPartition },
    ({ path, query }) => ({
      kind: 'deleteOffset',
      ...asConsumer(path, path.consumer),
      partitionId: query.partition_id,
    }),
  ),
];
