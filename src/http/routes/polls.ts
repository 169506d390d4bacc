/** Polls and consumer offsets. */

import { z } from 'zod';
import { BatchedFrame, FrameFormat } from '../../kernel/layouts.js';
import type { InTopic, PollCommand } from '../../protocol/commands.js';
import type { ConsumerOffset } from '../../protocol/records.js';
import { MAX_SIMD_BYTES, MAX_SIMD_MESSAGES } from '../converter.js';
import type { Exchange } from '../exchange.js';
import { context, flagText, identifierText, parsedJson, u32, u32Text, u64, u64Text } from '../inputs.js';
import { type HeaderForm, polled, renderPoll } from '../polled-json.js';
import { asConsumer, conversionBytes, copySection, pollCommand } from '../reading.js';
import { commandRoute, route, TOPIC } from '../route.js';
import { anyCase } from '../sdk-habits.js';
import { integer, record } from '../views.js';

const OFFSETS = `${TOPIC}/consumer-offsets`;
/** Of stored messages in one reply. As JSON, small ones take several times as much. */
const MAX_POLL_BYTES = 4 * 1024 * 1024;
/** The same while memory is short. */
const CUT_POLL_BYTES = 16 * 1024;
const MAX_WAIT_MICROSECONDS = 600_000_000;

const strategy = anyCase(['offset', 'timestamp', 'first', 'last', 'next']);
const inPartition = z.object({ partition_id: u32Text.optional() });
const ofConsumer = inPartition.extend({ consumer_id: identifierText.prefault('0') });
const pollQuery = ofConsumer.extend({
  kind: strategy.optional().describe('By default, offset.'),
  value: u64Text.optional().describe('By default, 0.'),
  strategy_kind: strategy.optional().describe("What Java's SDKs for Iggy 0.6 and 0.7 call kind."),
  strategy_value: u64Text.optional().describe('What they call value.'),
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
    strategy: query.kind ?? query.strategy_kind ?? 'offset',
    value: query.value ?? query.strategy_value ?? 0,
    count: query.count,
    maxBytes: Math.min(query.max_bytes ?? Infinity, MAX_POLL_BYTES),
    autoCommit: query.auto_commit,
    context: query.context,
  });
}

/** What the poll would take if it ran now. It commits nothing, and keeps none of the shard's memory. */
async function measure(exchange: Exchange, command: PollCommand) {
  const { messages } = await exchange.run({ ...command, autoCommit: false });
  const size = { storedBytes: messages.endAt - messages.startAt, neededBytes: conversionBytes(messages) };
  messages.release();
  return size;
}

/** Finds room for the reply before the poll can commit. Only one large message has to wait for it. */
async function fitted(exchange: Exchange, command: PollCommand): Promise<PollCommand> {
  const { share } = exchange;
  const count = Math.min(command.count, Math.ceil(command.maxBytes / BatchedFrame.sizeBytes));
  const worstBytes = conversionBytes({ count, startAt: 0, endAt: command.maxBytes });
  // Few polls need their worst case, so it is taken only while as much again is left for those that are measured.
  if (share.tryResize(2 * worstBytes)) {
    share.resize(worstBytes);
    return command;
  }
  let size = await measure(exchange, command);
  if (!share.tryResize(size.neededBytes)) {
    size = await measure(exchange, { ...command, maxBytes: Math.min(command.maxBytes, CUT_POLL_BYTES) });
    await share.grow(size.neededBytes);
  }
  return { ...command, maxBytes: Math.min(command.maxBytes, size.storedBytes + CUT_POLL_BYTES) };
}

function headerFormFor({ session }: Exchange, query: z.output<typeof pollQuery>): HeaderForm {
  if (session?.release === 6) return 'namedIfAny';
  // A login with a token names no release.
  return session?.release === undefined && query.strategy_kind ? 'listedIfAny' : 'listed';
}

const allowsEmptyPartition = ({ session }: Exchange) => session?.release !== undefined && session.release < 8;

async function poll(exchange: Exchange, command: PollCommand, headerForm: HeaderForm = 'listed') {
  const result = await exchange.run(await fitted(exchange, command));
  const { partitionId, context, messages } = result;
  const { count, currentOffset } = messages;
  const batches = messages.bytes.subarray(messages.startAt, messages.endAt);
  const job = { kind: 'poll', headerForm, partitionId, batches, context, count, currentOffset } as const;
  exchange.share.resize(conversionBytes(messages));
  try {
    const rendered = batches.length <= MAX_SIMD_BYTES && count <= MAX_SIMD_MESSAGES && renderPoll(job);
    return rendered || exchange.api.converter.run({ ...job, ...copySection(result) }, exchange.signal);
  } finally {
    messages.release();
  }
}

/** Iggy's SDK sends a POST when the poll commits, since a proxy may repeat a GET. */
const waitingPolls = (['GET', 'POST'] as const).map((method) =>
  route(
    `${method} ${TOPIC}/messages/deferred`,
    { summary: 'Poll messages, and wait for them', runs: 'poll', query: waitingQuery, reply: polled },
    async ({ path, query }, exchange) => {
      const command = commandOf(path, query);
      const waitMs = Math.ceil(query.wait_us / 1000);
      // It waits without room for a reply, or a few idle polls would hold up every other request.
      if (waitMs > 0 && !exchange.api.stopping.aborted) {
        const minCount = query.min_count;
        const waited = await exchange.run({
          ...command,
          waitMs,
          minCount,
          count: minCount,
          autoCommit: false,
          // In keyed frames, a gap at the partition's end would be the answer.
          format: FrameFormat.batched,
        });
        waited.messages.release();
      }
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
    { summary: 'Poll messages', runs: 'poll', query: pollQuery, reply: polled },
    ({ path, query }, exchange) => poll(exchange, commandOf(path, query), headerFormFor(exchange, query)),
  ),
  ...waitingPolls,
  commandRoute(
    `GET ${OFFSETS}`,
    { summary: "Get a consumer's offset", query: ofConsumer, reply: storedOffset },
    ({ path, query }, exchange) => ({
      kind: 'getOffset',
      allowsEmptyPartition: allowsEmptyPartition(exchange),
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
    ({ path, body }, exchange) => ({
      kind: 'storeOffset',
      allowsEmptyPartition: allowsEmptyPartition(exchange),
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
