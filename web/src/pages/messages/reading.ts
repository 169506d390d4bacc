/** Reading stored messages. It stores no offset. */
import { ifAllowed, unless } from '../../api/lookups.js';
import { call } from '../../api/session.js';
import type { TopicDetails, UserHeaders } from '../../api/types.js';
import { fromBase64 } from '../../lib/bytes.js';

export interface Message {
  readonly partitionId: number;
  readonly offset: number;
  readonly timestamp: number;
  readonly id: string;
  readonly checksum?: string;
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
    payload: string;
    user_headers?: UserHeaders | null;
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
  const lastOffset = polled.messages.at(-1)?.header.offset ?? Infinity;
  const isCut = length < count && lastOffset < Math.min(wantedOffset, polled.current_offset);
  return isCut ? poll(path, partitionId, seek, length) : polled;
}

export async function readPage(path: string, partitionId: number, seek: Seek, most = PAGE_MESSAGES) {
  const end = seek.kind === 'before' ? Number(seek.value) : Infinity;
  const polled = await poll(path, partitionId, seek, Math.min(most, end));
  const all = polled.messages.map(
    ({ header, payload, user_headers }): Message => ({
      partitionId,
      offset: header.offset,
      timestamp: header.timestamp,
      id: String(header.id),
      checksum: String(header.checksum),
      payload: fromBase64(payload),
      headers: user_headers ?? [],
      sizeBytes: payload.length + header.user_headers_length,
    }),
  );
  // A poll for offsets that retention has taken starts at the oldest that is left.
  const before = all.filter(({ offset }) => offset < end);
  return {
    messages: before.length > 0 ? before : all,
    lastOffset: polled.current_offset,
    incarnation: polled.context.incarnation,
    isOldest: seek.kind === 'first' || before.length < all.length || !all[0]?.offset,
  };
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

/** The offsets that partitions hold. A user who may poll the topic but not see it gets only `partitionIds`. */
export async function readBounds(path: string, partitionIds: Iterable<number>, maySee: boolean) {
  const bounds = new Map<number, { firstOffset: number; lastOffset: number }>();
  const topic = maySee ? await ifAllowed(call<TopicDetails>(`GET ${path}`)) : undefined;
  for (const { id, current_offset, messages_count } of topic?.partitions ?? []) {
    bounds.set(id, { firstOffset: current_offset + 1 - messages_count, lastOffset: current_offset });
  }
  for (const id of topic ? [] : partitionIds) {
    const page = await unless([404], readPage(path, id, { kind: 'first' }, 1));
    const oldest = page?.messages[0];
    if (oldest) bounds.set(id, { firstOffset: oldest.offset, lastOffset: page.lastOffset });
  }
  return bounds;
}
