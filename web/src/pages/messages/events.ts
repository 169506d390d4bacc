/** Following a topic's event stream. */
import { ApiError, unreachable } from '../../api/http.js';
import { openAsUser } from '../../api/session.js';
import { fromBase64, utf8 } from '../../lib/bytes.js';
import type { Message } from './reading.js';

/** An event's id: for each partition, its id, its next offset and perhaps more, joined by colons. */
export type Position = string;

export const nextOffsets = (position: Position) =>
  new Map(position.split(',').map((part) => part.split(':', 2).map(Number) as [number, number]));

export type TopicEvent = { readonly position: Position } & (
  | { readonly kind: 'position' }
  | { readonly kind: 'message'; readonly message: Message }
  | {
      readonly kind: 'rewound' | 'skipped';
      readonly partitionId: number;
      readonly from: number;
      readonly to: number;
    }
);

const bytesOf = (text: string, encoding: string) => (encoding === 'utf8' ? utf8(text) : fromBase64(text));

/** `EventSource` would put the login in the URL, and hides why it was refused. */
async function* serverEvents(response: Response) {
  const reader = (response.body as ReadableStream<BufferSource>)
    .pipeThrough(new TextDecoderStream())
    .getReader();
  let unfinished = '';
  for (;;) {
    const { done, value } = await reader.read().catch(unreachable);
    if (done) return;
    unfinished += value;
    if (!value.includes('\n')) continue;
    const blocks = unfinished.split('\n\n');
    unfinished = blocks.pop() ?? '';
    for (const block of blocks) {
      const fields = block
        .split('\n')
        .map((line) => [line.slice(0, line.indexOf(':')), line.slice(line.indexOf(':') + 2)]);
      yield Object.fromEntries(fields) as { id?: string; event?: string; data?: string };
    }
  }
}

/** Starts at the end if there is no `resumed`. Ends when it should be resumed. */
export async function* follow(
  path: string,
  partitionId: number | undefined,
  resumed: Position | undefined,
  signal: AbortSignal,
): AsyncGenerator<TopicEvent> {
  const query = partitionId === undefined ? '' : `?partition_id=${partitionId}`;
  const headers = resumed ? { 'last-event-id': resumed } : undefined;
  const response = await openAsUser(`GET ${path}/events${query}`, { headers, signal });
  for await (const { id: position, event, data = '' } of serverEvents(response)) {
    const json = data && JSON.parse(data);
    if (event === 'failure') throw new ApiError(400, json.reason, json.code);
    if (position === undefined) continue;
    if (event === 'rewound' || event === 'skipped') {
      yield {
        kind: event,
        position,
        partitionId: json.partition_id,
        from: json.from_offset,
        to: json.to_offset,
      };
    } else if (event === undefined && json) {
      const message = {
        partitionId: json.partition_id,
        offset: json.offset,
        timestamp: json.timestamp,
        id: json.id,
        key: json.key === undefined ? undefined : bytesOf(json.key, json.key_encoding),
        deleted: json.deleted,
        payload: bytesOf(json.payload, json.encoding),
        headers: json.user_headers,
        sizeBytes: data.length,
      };
      yield { kind: 'message', position, message };
    } else {
      yield { kind: 'position', position };
    }
  }
}
