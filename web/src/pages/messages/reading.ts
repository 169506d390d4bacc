/** Reading stored messages. It stores no offset. */
import { ifAllowed, unless } from '../../api/lookups.js';
import { call } from '../../api/session.js';
import type { TopicDetails, UserHeaders } from '../../api/types.js';
import { fromBase64 } from '../../lib/bytes.js';
import { readBackwards } from './backwards.js';

export interface Message {
  readonly partitionId: number;
  readonly offset: number;
  readonly timestamp: number;
  readonly id: string;
  readonly checksum?: string;
  readonly key?: Uint8Array<ArrayBuffer>;
  /** A tombstone, which has no payload. */
  readonly deleted?: boolean;
  readonly payload: Uint8Array<ArrayBuffer>;
  readonly headers: UserHeaders;
  /** About what it takes to read and keep it. */
  readonly sizeBytes: number;
}

export interface Seek {
  readonly kind: 'first' | 'last' | 'offset' | 'before' | 'timestamp';
  readonly value?: number | string;
}

interface Polled {
  readonly context: { readonly incarnation: number };
  readonly current_offset: number;
  readonly messages: readonly {
    header: {
      offset: number;
      timestamp: number;
      id: number | bigint;
      checksum: number | bigint;
      user_headers_length: number;
    };
    key?: string;
    deleted?: boolean;
    payload: string;
    user_headers?: UserHeaders | null;
    wide_headers?: Exclude<UserHeaders, string>;
  }[];
}

const PAGE_MESSAGES = 50;
/** Where a page ends, unless its first message alone is larger. */
const PAGE_BYTES = 4 * 1024 * 1024;

async function poll(path: string, partitionId: number, { kind, value = 0 }: Seek, count: number) {
  const polled = await call<Polled>(
    `GET ${path}/messages?partition_id=${partitionId}&kind=${kind}&value=${value}&count=${count}`,
  );
  const messages = polled.messages.map(
    ({ header, key, deleted, payload, user_headers, wide_headers = [] }): Message => ({
      partitionId,
      offset: header.offset,
      timestamp: header.timestamp,
      id: String(header.id),
      checksum: String(header.checksum),
      key: key === undefined ? undefined : fromBase64(key),
      deleted,
      payload: fromBase64(payload),
      headers: typeof user_headers === 'string' ? user_headers : [...(user_headers ?? []), ...wide_headers],
      sizeBytes: payload.length + header.user_headers_length + (key?.length ?? 0),
    }),
  );
  return { messages, lastOffset: polled.current_offset, incarnation: polled.context.incarnation };
}

export async function readPage(path: string, partitionId: number, seek: Seek, most = PAGE_MESSAGES) {
  const read = (from: Seek, count: number) => poll(path, partitionId, from, count);
  const isBefore = seek.kind === 'before';
  const near: Seek = isBefore ? { kind: 'offset', value: Math.max(0, Number(seek.value) - most) } : seek;
  const page = await read(near, most);
  const firstOffset = page.messages[0]?.offset;
  let oldest: Promise<number> | undefined;
  const oldestOffset = () => {
    oldest ??= read({ kind: 'first' }, 1).then(({ messages }) => messages[0]?.offset ?? Infinity);
    return oldest;
  };
  const backFrom = (end: number) =>
    readBackwards(
      end,
      { messages: most, bytes: PAGE_BYTES },
      {
        oldestOffset,
        readFrom: async (value, count) =>
          (value === near.value ? page : await read({ kind: 'offset', value }, count)).messages,
      },
    );

  let { messages } = page;
  // A reply is cut short at its limit in bytes, which loses the end that is wanted.
  const mayBeCut = messages.length < most && (messages.at(-1)?.offset ?? Infinity) < page.lastOffset;
  if (isBefore || (seek.kind === 'last' && mayBeCut)) {
    const before = await backFrom(isBefore ? Number(seek.value) : page.lastOffset + 1);
    // With nothing left before it, the page is that of the oldest messages.
    if (before.length > 0) messages = before;
  }
  const startsLate = seek.kind === 'offset' && firstOffset !== undefined && firstOffset > Number(seek.value);
  const isShort = (isBefore || seek.kind === 'last') && messages.length < most;
  const start = messages[0]?.offset ?? 0;
  const isOldest =
    seek.kind === 'first' ||
    start === 0 ||
    ((startsLate || isShort || oldest !== undefined) && start <= (await oldestOffset()));
  return { ...page, messages, isOldest };
}
export type Page = Awaited<ReturnType<typeof readPage>>;

/** Whether a power cut or a restore has taken the newest message of `page`, so that its offset is given anew. */
export async function hasGoneBack(path: string, page: Page): Promise<boolean> {
  const seen = page.messages.at(-1);
  if (!seen) return false;
  const now = await readPage(path, seen.partitionId, { kind: 'offset', value: seen.offset }, 1);
  if (now.incarnation !== page.incarnation) return false;
  const [found] = now.messages;
  if (found?.offset === seen.offset) return found.timestamp !== seen.timestamp || found.id !== seen.id;
  return now.lastOffset < page.lastOffset;
}

/**
 * The offsets that partitions hold, exactly from `wantedFrom` on, by partition. A user who may poll the topic but not
 * see it gets only those partitions.
 */
export async function readBounds(path: string, wantedFrom: ReadonlyMap<number, number>, maySee: boolean) {
  const bounds = new Map<number, { firstOffset: number; lastOffset: number }>();
  const topic = maySee ? await ifAllowed(call<TopicDetails>(`GET ${path}`)) : undefined;
  for (const { id, current_offset, messages_count } of topic?.partitions ?? []) {
    bounds.set(id, { firstOffset: current_offset + 1 - messages_count, lastOffset: current_offset });
  }
  for (const [id, offset] of wantedFrom) {
    // With gaps between them, its messages begin earlier than their count suggests.
    if (topic && offset >= (bounds.get(id)?.firstOffset ?? 0)) continue;
    const page = await unless([404], readPage(path, id, { kind: 'first' }, 1));
    const oldest = page?.messages[0];
    if (oldest) bounds.set(id, { firstOffset: oldest.offset, lastOffset: page.lastOffset });
  }
  return bounds;
}
