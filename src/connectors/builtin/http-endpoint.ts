/** What the HTTP source and sink share: requests to one origin, and what its statuses mean. */
import { unescape as unescapeUrl } from 'node:querystring';
import { fetch, Headers, type RequestInit, type Response } from 'undici';
import { messageOf } from '../../base/errors.js';
import { retryAfterMs } from '../../base/retry-after.js';
import { proxyAgent } from '../../config/proxy-agent.js';
import { BadRecord } from '../plugin.js';
import { isUnknownAuthority } from './authorities.js';
import type { OptionsOf } from './catalog.js';

/** These blame the body. A wrong login, a wrong path or a busy server is no fault of a record. */
const BAD_RECORD_STATUSES = [400, 409, 413, 422];
export const EXCERPT_BYTES = 200;

export class StatusError extends Error {
  constructor(
    message: string,
    readonly status: number,
    readonly retryAfterMs: number | undefined,
  ) {
    super(retryAfterMs ? `${message} (it asks for a pause of ${Math.ceil(retryAfterMs / 1000)}s)` : message);
  }
}

/** Stops reading once it has more than `maxBytes`. */
export async function readBody({ body }: Response, maxBytes: number): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  let byteCount = 0;
  for await (const chunk of body ?? []) {
    chunks.push(chunk);
    byteCount += chunk.length;
    if (byteCount > maxBytes) break;
  }
  return Buffer.concat(chunks);
}

function rootCause(error: unknown): unknown {
  if (error instanceof AggregateError) return rootCause(error.errors[0]);
  return error instanceof Error && error.cause instanceof Error ? rootCause(error.cause) : error;
}

function redirectOf({ headers }: Response, url: URL): string {
  const location = headers.get('location');
  if (location === null || !URL.canParse(location, url.href)) return '';
  const { origin } = new URL(location, url);
  return `, a redirect to ${origin === url.origin ? 'another path' : origin}, which is not followed`;
}

/** Errors name only the origin, as a path or a query may hold a secret. */
export function endpoint(options: Pick<OptionsOf<'httpSink'>, 'url' | 'headers'>, signal: AbortSignal) {
  const url = new URL(options.url);
  const headers = new Headers(options.headers);
  if (url.username || url.password) {
    const login = unescapeUrl(`${url.username}:${url.password}`);
    headers.set('authorization', `Basic ${Buffer.from(login).toString('base64')}`);
    url.username = url.password = '';
  }
  const dispatcher = proxyAgent();
  signal.addEventListener('abort', () => void dispatcher.destroy().catch(() => {}));

  async function request(target: URL, init: RequestInit = {}): Promise<Response> {
    // A redirect would take the headers elsewhere, and may turn a POST into a GET. A signal for each
    // request, because fetch leaves its listener on the one that it is given.
    const response = await fetch(target, {
      ...init,
      headers,
      dispatcher,
      redirect: 'manual',
      signal: AbortSignal.any([signal]),
    }).catch((error: Error) => {
      const cause = rootCause(error);
      const advice = isUnknownAuthority(cause)
        ? '. To trust its authority, set NODE_EXTRA_CA_CERTS=FILE.'
        : '';
      throw new Error(`Cannot reach ${url.origin}: ${messageOf(cause)}${advice}`);
    });
    if (response.ok) return response;
    const { status } = response;
    const excerpt = (await readBody(response, EXCERPT_BYTES)).toString('utf8', 0, EXCERPT_BYTES).trim();
    const message = `${url.origin} answered ${status}${redirectOf(response, url)}${excerpt && `: ${excerpt}`}`;
    const pauseMs = retryAfterMs(response.headers.get('retry-after'), response.headers.get('date'));
    // A server that says when to come back does not blame the body.
    if (init.body && BAD_RECORD_STATUSES.includes(status) && pauseMs === undefined)
      throw new BadRecord(message);
    throw new StatusError(message, status, pauseMs);
  }
  return { url, headers, request };
}
