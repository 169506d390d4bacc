/** Reading messages, a page at a time or as they come. Neither stores an offset. */
import { ApiError, unreachable } from '../../api/http.js';
import { call, openAsUser } from '../../api/session.js';
import type { UserHeaders } from '../../api/types.js';
import { fromBase64, utf8 } from '../../lib/bytes.js';

export interface Message {
  readonly partitionId: number;
  readonly offset: number;
  readonly timestamp: number;
  readonly id: string;
  readonly checksum?: string;
  readonly payload: Uint8Array<ArrayBuffer>;
  readonly headers: UserHeaders;
}

export interface Seek {
  readonly kind: 'first' | 'last' | 'offset' | 'before' | 'timestamp';
  readonly value?: number | string;
}

interface Polled {
  readonly current_offset: number;
  readonly messages: readonly {
    header: { offset: number; timestamp: number; id: number | bigint; checksum: number | bigint };
    payload: string;
    user_headers: UserHeaders;
  }[];
}

const PAGE_MESSAGES = 50;

/** A reply is cut short at its limit in bytes. Going backwards, that would lose the end that is wanted. */
async function poll(path: string, partitionId: number, seek: Seek, count: number): Promise<Polled> {
  const { kind, value = 0 } = seek;
  const start = kind === 'before' ? `offset&value=${Number(value) - count}` : `${kind}&value=${value}`;
  const polled = await call<Polled>(
    `GET ${path}/messages?partition_id=${partitionId}&kind=${start}&count=${count}`,
  );
  const wantedOffset = { last: polled.current_offset, before: Number(value) - 1 }[kind as string] ?? -1;
  const { length } = polled.messages;
  const isCut = length < count && (polled.messages.at(-1)?.header.offset ?? Infinity) < wantedOffset;
  return isCut ? poll(path, partitionId, seek, length) : polled;
}

export async function readPage(path: string, partitionId: number, seek: Seek) {
  const count = Math.min(PAGE_MESSAGES, seek.kind === 'before' ? Number(seek.value) : Infinity);
  const polled = await poll(path, partitionId, seek, count);
  const messages = polled.messages.map(
    ({ header, payload, user_headers }): Message => ({
      partitionId,
      offset: header.offset,
      timestamp: header.timestamp,
      id: String(header.id),
      checksum: String(header.checksum),
      payload: fromBase64(payload),
      headers: user_headers,
    }),
  );
  return { messages, lastOffset: polled.current_offset };
}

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

/** Yields each new position, with the message that led to it if one did. Ends when it should be resumed. */
export async function* follow(
  path: string,
  partitionId: number | undefined,
  position: string | undefined,
  signal: AbortSignal,
) {
  const query = partitionId === undefined ? '' : `?partition_id=${partitionId}`;
  const headers = position ? { 'last-event-id': position } : undefined;
  const response = await openAsUser(`GET ${path}/events${query}`, { headers, signal });
  for await (const { id, event, data } of serverEvents(response)) {
    const json = data && JSON.parse(data);
    // The login was renewed, or has ended; the next request finds out which.
    if (event === 'failure' && json.code === 'unauthenticated') return;
    if (event === 'failure') throw new ApiError(400, json.reason, json.code);
    if (id === undefined) continue;
    const message: Message | undefined = json && {
      partitionId: json.partition_id,
      offset: json.offset,
      timestamp: json.timestamp,
      id: json.id,
      payload: json.encoding === 'utf8' ? utf8(json.payload) : fromBase64(json.payload),
      headers: json.user_headers,
    };
    yield { position: id, message, wireBytes: data?.length ?? 0 };
  }
}
