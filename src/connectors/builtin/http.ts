import { createHash } from 'node:crypto';
import { unescape as unescapeUrl } from 'node:querystring';
import { formatSize } from '../../core/config/quantities.js';
import { decodeText } from '../../core/config/text.js';
import { messageOf } from '../../log/errors.js';
import { fieldOf } from '../fields.js';
import { decodeValue, encodeLines, encodeValue } from '../formats.js';
import {
  BadRecord,
  type ConnectorRecord,
  type PluginContext,
  type RejectedInput,
  type Sink,
  type Source,
  type SourceContext,
} from '../plugin.js';
import type { OptionsOf } from './catalog.js';

/** These blame the body. A wrong login, a wrong path or a busy server is no fault of a record. */
const BAD_RECORD_STATUSES = [400, 413, 422];
const EXCERPT_BYTES = 200;
const CONTENT_TYPES = {
  json: 'application/json',
  text: 'text/plain; charset=utf-8',
  bytes: 'application/octet-stream',
};

/** Stops reading once it has more than `maxBytes`. */
async function readBody({ body }: Response, maxBytes: number): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  let byteCount = 0;
  for await (const chunk of body ?? []) {
    chunks.push(chunk);
    byteCount += chunk.length;
    if (byteCount > maxBytes) break;
  }
  return Buffer.concat(chunks);
}

/** Errors name only the origin, as a path or a query may hold a secret. */
function endpoint(options: Pick<OptionsOf<'httpSink'>, 'url' | 'headers'>, signal: AbortSignal) {
  const url = new URL(options.url);
  const headers = new Headers(options.headers);
  if (url.username || url.password) {
    const login = unescapeUrl(`${url.username}:${url.password}`);
    headers.set('authorization', `Basic ${Buffer.from(login).toString('base64')}`);
    url.username = url.password = '';
  }
  async function request(init: RequestInit = {}): Promise<Response> {
    // A redirect would take the headers elsewhere, and may turn a POST into a GET. A signal for each
    // request, because fetch leaves its listener on the one that it is given.
    const response = await fetch(url, {
      ...init,
      headers,
      redirect: 'manual',
      signal: AbortSignal.any([signal]),
    }).catch((error: Error) => {
      throw new Error(`Cannot reach ${url.origin}: ${messageOf(error.cause ?? error)}`);
    });
    if (response.ok) return response;
    const excerpt = (await readBody(response, EXCERPT_BYTES)).toString('utf8', 0, EXCERPT_BYTES).trim();
    const message = `${url.origin} answered ${response.status}${excerpt && `: ${excerpt}`}`;
    throw init.body && BAD_RECORD_STATUSES.includes(response.status)
      ? new BadRecord(message)
      : new Error(message);
  }
  return { url, headers, request };
}

export function sink(options: OptionsOf<'httpSink'>, { format, signal }: PluginContext): Sink {
  const { headers, request } = endpoint(options, signal);
  const bodies = {
    ndjson: (values: unknown[]) => encodeLines(values, format),
    array: (values: unknown[]) => encodeValue(values, 'json'),
    single: ([value]: unknown[]) => encodeValue(value, format),
  };
  const contentType = {
    ndjson: format === 'json' ? 'application/x-ndjson' : CONTENT_TYPES[format],
    array: CONTENT_TYPES.json,
    single: CONTENT_TYPES[format],
  };
  if (!headers.has('content-type')) headers.set('content-type', contentType[options.body]);
  return {
    maxCount: options.body === 'single' ? 1 : Infinity,
    async write(records) {
      const body = Buffer.from(bodies[options.body](records.map(({ value }) => value)));
      await readBody(await request({ method: options.method.toUpperCase(), body }), EXCERPT_BYTES);
    },
  };
}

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

interface HttpPosition {
  readonly cursor?: string | undefined;
  /** Of the last answer, which is not delivered twice in a row. */
  readonly hash: string;
}

export function source(
  options: OptionsOf<'httpSource'>,
  context: SourceContext<HttpPosition>,
): Source<HttpPosition> {
  const { url, request } = endpoint(options, context.signal);
  const { format } = context;
  let { position } = context;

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

  return {
    async read() {
      if (position?.cursor !== undefined) url.searchParams.set(options.cursor_parameter, position.cursor);
      const response = await request();
      const body = await readBody(response, options.max_response_size);
      if (body.length > options.max_response_size) {
        throw new Error(
          `The answer is larger than max_response_size, ${formatSize(options.max_response_size)}.`,
        );
      }
      const hash = createHash('sha256').update(body).digest('base64');
      if (hash === position?.hash) return { records: [] };
      const batch = recordsIn(body, response.headers.get('content-type') ?? '');
      const cursor = cursorAfter(batch.records);
      const hasMore = cursor !== position?.cursor;
      position = { cursor, hash };
      return { ...batch, position, hasMore };
    },
  };
}
