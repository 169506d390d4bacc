/** Following a topic as server-sent events. */
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { isPassing } from '../../protocol/errors.js';
import { EVENT_ID, readEventId } from '../event-json.js';
import { failure, refusalOf } from '../failures.js';
import { Follower } from '../follower.js';
import { checked, u32Text } from '../inputs.js';
import { route, TOPIC } from '../route.js';
import { string } from '../views.js';

const EVENT_TYPE = 'text/event-stream';
const HEARTBEAT_MS = 10_000;
const RETRY_MS = 200;

const positionText = z
  .string()
  .regex(EVENT_ID, 'Expected the id of an event, such as 0:12,1:7')
  .transform(readEventId);

const eventsQuery = z.strictObject({
  partition_id: u32Text.optional(),
  from: z.enum(['start', 'end']).default('end'),
  last_event_id: positionText.optional(),
  access_token: z.string().optional().describe('The JWT, for an EventSource, which cannot send headers.'),
});

/** A stream outlasts a change of leader. */
async function sitOut(error: unknown): Promise<string> {
  if (!isPassing(error)) throw error;
  return sleep(RETRY_MS, '');
}

export const eventsRoute = route(
  `GET ${TOPIC}/events`,
  {
    summary: 'Follow a topic as server-sent events',
    runs: 'fetch',
    query: eventsQuery,
    reply: { schema: string.schema, type: EVENT_TYPE },
  },
  async ({ path, query }, exchange) => {
    const { request, response, api } = exchange;
    const header = request.headers['last-event-id'];
    const resumed = header ? checked(positionText, header, 'Last-Event-ID header') : query.last_event_id;
    const follower = new Follower(exchange, path, query.partition_id);
    const opening = await follower.begin(resumed ?? query.from);

    response.writeHead(200, { 'content-type': EVENT_TYPE, 'x-accel-buffering': 'no' });
    let wroteAtMs = 0;
    const write = async (events: Uint8Array | string) => {
      if (events.length === 0 && performance.now() - wroteAtMs < HEARTBEAT_MS) return;
      await exchange.write(events.length > 0 ? events : ':\n\n');
      wroteAtMs = performance.now();
    };
    try {
      await write(opening);
      while (!api.stopping.aborted) {
        await write(await follower.nextEvents().catch(sitOut));
        await write(await follower.followPartitionCount().catch(sitOut));
      }
      response.end();
    } catch (error) {
      response.end(`event: failure\ndata: ${failure.write(refusalOf(error, api.logger))}\n\n`);
    }
    return undefined;
  },
);
