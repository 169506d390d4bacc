/** Following a topic as server-sent events. An event's id is the position after it, in every partition. */
import { z } from 'zod';
import { FrameFormat } from '../../../kernel/layouts.js';
import type { InTopic } from '../../../protocol/commands.js';
import { BrokerError } from '../../../protocol/errors.js';
import { NO_CONTEXT, type PartitionContext } from '../../../protocol/records.js';
import type { Exchange } from '../exchange.js';
import { failure, refusalOf } from '../failures.js';
import { checked, u32Text } from '../inputs.js';
import { eventId, type Position } from '../polled-json.js';
import { asConsumer, pollCommand, takeSection } from '../reading.js';
import { route, TOPIC } from '../route.js';
import { string } from '../views.js';

const EVENT_TYPE = 'text/event-stream';
/** Each event's id names them all. */
const MAX_PARTITIONS = 256;
const READ_COUNT = 256;
const READ_BYTES = 256 * 1024;
/** What a read's events are taken to need until they are written. */
const RESERVED_BYTES = 4 * READ_BYTES;
const HEARTBEAT_MS = 10_000;

const positionText = z
  .string()
  .regex(/^\d{1,9}:\d{1,15}(,\d{1,9}:\d{1,15})*$/, 'Expected the id of an event, such as 0:12,1:7')
  .transform(
    (id): Position => new Map(id.split(',').map((pair) => pair.split(':').map(Number) as [number, number])),
  );

const eventsQuery = z.strictObject({
  partition_id: u32Text.optional(),
  from: z.enum(['start', 'end']).default('end'),
  last_event_id: positionText.optional(),
  access_token: z.string().optional().describe('The JWT, for an EventSource, which cannot send headers.'),
});

class Follower {
  readonly position: Position = new Map();
  readonly #contexts = new Map<number, PartitionContext>();
  readonly #exchange: Exchange;
  readonly #topic: InTopic;
  readonly #onlyPartitionId: number | undefined;

  constructor(exchange: Exchange, { stream, topic }: InTopic, onlyPartitionId: number | undefined) {
    this.#exchange = exchange;
    this.#topic = { stream, topic };
    this.#onlyPartitionId = onlyPartitionId;
  }

  /** Starts to follow the partitions that it does not follow yet. */
  async addPartitions(startOf: (partitionId: number) => number | Promise<number>): Promise<void> {
    const only = this.#onlyPartitionId;
    const routeOf = (partitionId: number) =>
      this.#exchange.run({ kind: 'getPartitionRoute', ...this.#topic, partitionId });
    const { partitionCount } = await routeOf(only ?? 0);
    if (only === undefined && partitionCount > MAX_PARTITIONS) {
      throw new BrokerError(
        'tooManyPartitions',
        `A topic of over ${MAX_PARTITIONS} partitions needs a partition_id.`,
      );
    }
    for (const id of only === undefined ? Array(partitionCount).keys() : [only]) {
      if (this.position.has(id)) continue;
      this.#contexts.set(id, { ...NO_CONTEXT, incarnation: (await routeOf(id)).incarnation });
      this.position.set(id, await startOf(id));
    }
  }

  async endOf(partitionId: number): Promise<number> {
    const { messages } = await this.#exchange.run(
      pollCommand(this.#topic, 0, {
        partitionId,
        strategy: 'last',
        value: 0,
        count: 1,
        maxBytes: READ_BYTES,
        autoCommit: false,
      }),
    );
    const { nextOffset } = messages;
    messages.release();
    return nextOffset;
  }

  /** Waits for messages. Empty if none came in time, or if there was no room for them. */
  async nextEvents(): Promise<Uint8Array | undefined> {
    const exchange = this.#exchange;
    const { position } = this;
    const results = await this.#fetch();
    const error = results.find((result) => result.error)?.error;
    const filled = results.filter(({ messages }) => messages.count > 0);
    if (error || filled.length === 0 || !exchange.share.tryReserve(RESERVED_BYTES)) {
      for (const { messages } of results) messages.release();
      if (error) throw error;
      if (filled.length > 0) await exchange.share.reserve(RESERVED_BYTES);
      else exchange.share.resize(0);
      return undefined;
    }
    const before = new Map(position);
    for (const { partitionId, messages } of filled) {
      // Moved to the back, so that a busy partition cannot keep the others waiting.
      position.delete(partitionId);
      position.set(partitionId, messages.nextOffset);
    }
    const sections = results.map(takeSection);
    const bytes = sections.reduce((sum, { batches }) => sum + batches.length, 0);
    exchange.share.resize(Math.max(RESERVED_BYTES, 3 * bytes));
    exchange.checkSession();
    return exchange.api.converter.run({ kind: 'events', sections, position: before }, bytes, exchange.signal);
  }

  #fetch() {
    const targets = [...this.position].map(([partitionId, value]) => ({
      partitionId,
      strategy: 'offset' as const,
      value,
      maxBytes: READ_BYTES,
      context: this.#contexts.get(partitionId) ?? NO_CONTEXT,
    }));
    const bounds = { count: READ_COUNT, maxBytes: READ_BYTES, waitMs: HEARTBEAT_MS, minCount: 1 };
    return this.#exchange.run({
      kind: 'fetch',
      ...asConsumer(this.#topic, 0),
      ...bounds,
      autoCommit: false,
      format: FrameFormat.batched,
      targets,
    });
  }
}

/** Resolves once the socket has taken the bytes. A client that stops reading is dropped. */
async function write({ response, signal, share, api }: Exchange, bytes: Uint8Array | string): Promise<void> {
  signal.throwIfAborted();
  if (typeof bytes !== 'string') share.resize(bytes.length);
  response.setTimeout(api.limits.frameTimeoutMs);
  await new Promise<void>((resolve) => {
    const done = () => {
      signal.removeEventListener('abort', done);
      resolve();
    };
    signal.addEventListener('abort', done);
    response.write(bytes, done);
  });
  response.setTimeout(0);
  if (typeof bytes !== 'string') share.resize(0);
}

export const eventsRoute = route(
  `GET ${TOPIC}/events`,
  {
    summary: 'Follow a topic as server-sent events',
    query: eventsQuery,
    reply: { schema: string.schema, type: EVENT_TYPE },
  },
  async ({ path, query }, exchange) => {
    const { request, response, api } = exchange;
    const header = request.headers['last-event-id'];
    const resumed = header ? checked(positionText, header, 'Last-Event-ID header') : query.last_event_id;
    const follower = new Follower(exchange, path, query.partition_id);
    await follower.addPartitions(async (partitionId) => {
      // Asked in every case, so that a user who may not poll gets a 403 and no stream.
      const end = await follower.endOf(partitionId);
      if (resumed === undefined) return query.from === 'end' ? end : 0;
      const offset = resumed.get(partitionId) ?? 0;
      if (offset <= end) return offset;
      const message = `Partition ${partitionId} ends at ${end}, before the last event's ${offset}. Was it purged?`;
      throw new BrokerError('invalidOffset', message);
    });

    exchange.share.resize(0);
    response.writeHead(200, { 'content-type': EVENT_TYPE, 'x-accel-buffering': 'no' });
    try {
      // An id without data is no event, but a client that reconnects before the first one resumes from it.
      await write(exchange, `id: ${eventId(follower.position)}\n\n`);
      while (!api.stopping.aborted) {
        await write(exchange, (await follower.nextEvents()) ?? ':\n\n');
        await follower.addPartitions(() => 0);
      }
      response.end();
    } catch (error) {
      response.end(`event: failure\ndata: ${failure.write(refusalOf(error, api.logger))}\n\n`);
    }
    return undefined;
  },
);
