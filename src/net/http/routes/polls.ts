/** Polls and consumer offsets. */
import { z } from 'zod';
import type { InTopic, PollCommand } from '../../../protocol/commands.js';
import type { ConsumerOffset } from '../../../protocol/records.js';
import type { Exchange } from '../exchange.js';
import { context, flagText, identifierText, parsedJson, u32, u32Text, u64, u64Text } from '../inputs.js';
import { polled } from '../polled-json.js';
import { asConsumer, pollCommand, takeSection } from '../reading.js';
import { commandRoute, route, TOPIC } from '../route.js';
import { integer, record } from '../views.js';

const OFFSETS = `${TOPIC}/consumer-offsets`;
/** Of stored messages in one reply. As JSON, small ones take several times as much. */
const MAX_POLL_BYTES = 4 * 1024 * 1024;

const REPLY_BYTES = 3 * MAX_POLL_BYTES;
const MAX_WAIT_MICROSECONDS = 600_000_000;

const inPartition = z.object({ partition_id: u32Text.optional() });
const ofConsumer = inPartition.extend({ consumer_id: identifierText.prefault('0') });
const pollQuery = ofConsumer.extend({
  kind: z.enum(['offset', 'timestamp', 'first', 'last', 'next']).default('offset'),
  value: u64Text.prefault('0'),
  count: u32Text.prefault('10'),
  auto_commit: flagText.prefault('false'),
  context: z
    .string()
    .transform((text) => parsedJson(text, 'The context'))
    .optional()
    .pipe(context),
});
const waitingQuery = pollQuery
  .extend({
    wait_us: u64Text.pipe(z.number().max(MAX_WAIT_MICROSECONDS)).prefault('1000000'),
    min_count: u32Text.prefault('1'),
    max_bytes: u32Text.prefault(String(MAX_POLL_BYTES)),
  })
  .refine(({ min_count, count }) => min_count >= 1 && min_count <= count, 'min_count is from 1 to count');

function commandOf(topic: InTopic, query: z.output<typeof pollQuery> & { readonly max_bytes?: number }) {
  return pollCommand(topic, query.consumer_id, {
    partitionId: query.partition_id,
    strategy: query.kind,
    value: query.value,
    count: query.count,
    maxBytes: Math.min(query.max_bytes ?? Infinity, MAX_POLL_BYTES),
    autoCommit: query.auto_commit,
    context: query.context,
  });
}

async function poll(exchange: Exchange, command: PollCommand) {
  const result = await exchange.run(command);
  const { count, currentOffset } = result.messages;
  const job = {
    kind: 'poll',
    ...takeSection(result),
    context: result.context,
    count,
    currentOffset,
  } as const;
  return exchange.api.converter.run(job, job.batches.length, exchange.signal);
}

/** Iggy's SDK sends a POST when the poll commits, since a proxy may repeat a GET. */
const waitingPolls = (['GET', 'POST'] as const).map((method) =>
  route(
    `${method} ${TOPIC}/messages/deferred`,
    { summary: 'Poll messages, and wait for them', query: waitingQuery, reply: polled },
    async ({ path, query }, exchange) => {
      const command = commandOf(path, query);
      const waitMs = Math.ceil(query.wait_us / 1000);
      // It waits without room for a reply, or a few idle polls would hold up every other request.
      if (waitMs > 0 && !exchange.api.stopping.aborted) {
        const minCount = query.min_count;
        exchange.share.resize(0);
        const waited = await exchange.run({
          ...command,
          waitMs,
          minCount,
          count: minCount,
          autoCommit: false,
        });
        waited.messages.release();
      }
      await exchange.share.reserve(REPLY_BYTES);
      return poll(exchange, command);
    },
  ),
);

const storedOffset = record<ConsumerOffset>({
  partition_id: ['partitionId', integer],
  current_offset: ['currentOffset', integer],
  stored_offset: ['storedOffset', integer],
});

export const pollRoutes = [
  route(
    `GET ${TOPIC}/messages`,
    { summary: 'Poll messages', query: pollQuery, reply: polled, replyBytes: REPLY_BYTES },
    ({ path, query }, exchange) => poll(exchange, commandOf(path, query)),
  ),
  ...waitingPolls,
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
        context,
      }),
    },
    ({ path, body }) => ({
      kind: 'storeOffset',
      ...asConsumer(path, body.consumer_id),
      partitionId: body.partition_id ?? undefined,
      offset: body.offset,
      context: body.context,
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
