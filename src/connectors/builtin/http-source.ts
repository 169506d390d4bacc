import { createHash } from 'node:crypto';
import { messageOf } from '../../base/errors.js';
import { formatSize } from '../../config/quantities.js';
import { decodeText } from '../../config/text.js';
import { fieldOf } from '../fields.js';
import { decodeValue } from '../formats.js';
import { stringifyJson } from '../json.js';
import type { ConnectorRecord, RejectedInput, Source, SourceBatch, SourceContext } from '../plugin.js';
import type { OptionsOf } from './catalog.js';
import { endpoint, readBody, StatusError } from './http-endpoint.js';
import { nextLink, type StoredLink, storedLink, urlOf } from './http-links.js';

const GONE_STATUSES = [400, 404, 410];
const MAX_REMEMBERED_LINKS = 1000;

const hashOf = (data: string | Buffer) => createHash('sha256').update(data).digest('base64');

/** The declared charset comes second, since many servers name Latin-1 whatever they send. */
function textOf(body: Buffer, contentType: string, name: string): string {
  try {
    return decodeText(body, name);
  } catch (error) {
    const charset = /charset="?([\w-]+)/i.exec(contentType)?.[1];
    if (charset === undefined || /^utf/i.test(charset)) throw error;
    // As a stream, or Node 20 would read Windows-1252 as Latin-1.
    const decoder = new TextDecoder(charset, { fatal: true });
    return (decoder.decode(body, { stream: true }) + decoder.decode()).replace(/\r\n?/g, '\n');
  }
}

const rawLines = (body: Buffer) =>
  body
    .toString('latin1')
    .split(/[\r\n]/)
    .map((line) => Buffer.from(line, 'latin1'));

/** How far the links from the first page have been followed. */
interface Walk {
  /** Of the first page's records, since the rest of it may change whenever a later page does. */
  readonly firstHash: string;
  readonly link: StoredLink;
  /** The page at `link` has been read, and led no further. */
  readonly isAtEnd: boolean;
  /** Of the page that was read last. */
  readonly hash: string;
}

interface HttpPosition {
  readonly cursor?: string | undefined;
  /** Of the configured URL's last answer, which is not delivered twice in a row. */
  readonly hash: string;
  readonly walk?: Walk | undefined;
}

type Batch = SourceBatch<HttpPosition>;

export function source(
  options: OptionsOf<'httpSource'>,
  context: SourceContext<HttpPosition>,
): Source<HttpPosition> {
  const { url, request } = endpoint(options, context.signal);
  const { format } = context;
  const followsLinks = options.follow_links === true && options.cursor_field === undefined;
  /** So that links in a circle come to an end. */
  const visited = new Set<string>();
  let { position } = context;
  let hasWarnedOfLink = false;

  function recordsIn(body: Buffer, contentType: string) {
    const records: ConnectorRecord[] = [];
    const rejected: RejectedInput[] = [];
    if (format === 'bytes') return { records: body.length > 0 ? [{ value: body }] : [], rejected };
    const hasLines = format === 'text' || /ndjson|jsonl/i.test(contentType);
    let text: string | undefined;
    try {
      text = textOf(body, contentType, `The answer of ${url.origin}`);
    } catch (error) {
      // Each line then stands for itself, so that one bad byte does not hold the source up for ever.
      if (!hasLines) throw error;
    }
    if (hasLines || text === undefined || text.trim() === '') {
      const lines = text?.split('\n') ?? rawLines(body);
      for (const line of lines.filter((some) => String(some).trim() !== '')) {
        try {
          records.push({ value: decodeValue(line, format) });
        } catch (error) {
          rejected.push({ payload: line, reason: messageOf(error) });
        }
      }
      return { records, rejected };
    }
    const whole = decodeValue(text, format);
    const found = options.records_field === undefined ? whole : fieldOf(whole, options.records_field);
    if (found === undefined) throw new Error(`The answer has no field ${options.records_field}.`);
    return { records: [found ?? []].flat().map((value) => ({ value })), rejected };
  }

  function cursorAfter(records: readonly ConnectorRecord[]): string | undefined {
    const field = options.cursor_field;
    if (field === undefined || records.length === 0) return position?.cursor;
    const cursor = records
      .map(({ value }) => fieldOf(value, field) ?? null)
      .findLast((found) => found !== null);
    if (cursor === undefined) throw new Error(`No record of the answer has the cursor field ${field}.`);
    return String(cursor);
  }

  /** Links are followed only on request: pages shift as a list changes, so following them brings repeats. */
  function linkAfter(page: URL, field: string | null): URL | undefined {
    if (followsLinks) return nextLink(field, page);
    const isUndecided = options.follow_links === undefined && options.cursor_field === undefined;
    if (isUndecided && !hasWarnedOfLink && /rel\s*=[^;,]*\bnext\b/i.test(field ?? '')) {
      hasWarnedOfLink = true;
      context.log(
        'warn',
        'The answer links to a next page, which is not read. Set follow_links to true or false.',
      );
    }
    return undefined;
  }

  async function get(page: URL) {
    const response = await request(page);
    const body = await readBody(response, options.max_response_size);
    if (body.length > options.max_response_size) {
      throw new Error(
        `The answer is larger than max_response_size, ${formatSize(options.max_response_size)}.`,
      );
    }
    if (visited.size >= MAX_REMEMBERED_LINKS) visited.clear();
    visited.add(hashOf(page.href));
    const next = linkAfter(page, response.headers.get('link'));
    return {
      hash: hashOf(body),
      link: next && !visited.has(hashOf(next.href)) ? storedLink(next, url) : undefined,
      decode: () => recordsIn(body, response.headers.get('content-type') ?? ''),
    };
  }

  /** Undefined if it holds nothing new, and leads nowhere new. */
  async function readFirstPage(): Promise<Batch | undefined> {
    if (position?.cursor !== undefined) url.searchParams.set(options.cursor_parameter, position.cursor);
    const { hash, link, decode } = await get(url);
    const isSame = hash === position?.hash;
    if (isSame && (link === undefined || position?.walk)) return undefined;
    const batch = decode();
    const firstHash = link && (format === 'bytes' ? hash : hashOf(stringifyJson(batch.records)));
    if (firstHash && firstHash === position?.walk?.firstHash) return undefined;
    const cursor = cursorAfter(batch.records);
    const hasMore = link !== undefined || cursor !== position?.cursor;
    position = { cursor, hash, walk: link && { firstHash: firstHash as string, link, isAtEnd: false, hash } };
    return { ...(isSame ? { records: [] } : batch), position, hasMore };
  }

  async function readLinkedPage(from: HttpPosition, walk: Walk): Promise<Batch> {
    try {
      const { hash, link, decode } = await get(urlOf(walk.link, url));
      const batch = hash === walk.hash ? { records: [] } : decode();
      position = { ...from, walk: { ...walk, link: link ?? walk.link, isAtEnd: link === undefined, hash } };
      // Some feeds always have a next page, which is empty until there is news.
      return { ...batch, position, hasMore: link !== undefined && batch.records.length > 0 };
    } catch (error) {
      if (!(error instanceof StatusError && GONE_STATUSES.includes(error.status))) throw error;
      if (!walk.isAtEnd) {
        error.message += `, for the next page. To start again, purge the topic ${context.name}.position.`;
        throw error;
      }
      context.log('warn', `The last page is gone, so the pages are followed again: ${error.message}`);
      position = { hash: from.hash };
      return { records: [], position, hasMore: true };
    }
  }

  return {
    // News shows on the first page or on the last, as the list begins with its newest or its oldest.
    async read() {
      const walk = followsLinks ? position?.walk : undefined;
      if (walk?.isAtEnd !== false) {
        visited.clear();
        const batch = await readFirstPage();
        if (batch) return batch;
      }
      return position && walk ? readLinkedPage(position, walk) : { records: [] };
    },
  };
}
