import { Readable } from 'node:stream';
import { proxyAgent } from '../../config/proxy-agent.js';

/** Of a listing, an error or an answer with credentials. */
const MAX_XML_BYTES = 8 * 1024 * 1024;
/** An answer may take this long to begin, and a further millisecond for each `SLOWEST_BYTES_A_MS` that were sent. */
const TIMEOUT_MS = 30_000;
const SLOWEST_BYTES_A_MS = 100;
const MAX_TIMEOUT_MS = 15 * 60_000;

/** As much of the AWS library's request as is used here. */
interface SignedRequest {
  readonly method: string;
  readonly protocol: string;
  readonly hostname: string;
  readonly port?: number;
  readonly path: string;
  readonly query?: Record<string, string | string[] | null>;
  readonly headers: Record<string, string>;
  readonly body?: Uint8Array | string;
}

export interface TransportOptions {
  readonly abortSignal?: AbortSignal;
  readonly maxBytes?: number;
}

export class AnswerTooLong extends Error {}

/**
 * Carries the AWS library's requests, to S3 and to the token service. Its own transport knows no proxies, and
 * reads an answer of any length. This one follows no redirect.
 */
export class S3Transport {
  readonly #agent = proxyAgent();

  async handle(request: SignedRequest, options: object = {}) {
    // The library hands on what `send` was given.
    const { abortSignal, maxBytes = MAX_XML_BYTES }: TransportOptions = options;
    const { method, protocol, hostname, port, path, headers, body = null } = request;
    const answer = await this.#agent.request({
      origin: `${protocol}//${hostname}${port ? `:${port}` : ''}`,
      path: path + searchOf(request),
      ...{ method, headers, body, signal: abortSignal },
      headersTimeout: Math.ceil(
        Math.min(MAX_TIMEOUT_MS, TIMEOUT_MS + (body?.length ?? 0) / SLOWEST_BYTES_A_MS),
      ),
      bodyTimeout: TIMEOUT_MS,
    });
    const { statusCode } = answer;
    const chunks: Buffer[] = [];
    let bytesLeft = statusCode < 300 ? maxBytes : MAX_XML_BYTES;
    for await (const chunk of answer.body) {
      bytesLeft -= chunk.length;
      if (bytesLeft < 0) throw new AnswerTooLong();
      chunks.push(chunk);
    }
    const answerHeaders = Object.entries(answer.headers).map(([name, value]) => [name, String(value)]);
    return {
      response: { statusCode, headers: Object.fromEntries(answerHeaders), body: Readable.from(chunks) },
    };
  }
}

/** Escaped as the signature has it, which is more than `encodeURIComponent` does. */
function searchOf({ query = {} }: SignedRequest): string {
  const escaped = (text: string) =>
    encodeURIComponent(text).replace(
      /[!'()*]/g,
      (sign) => `%${sign.charCodeAt(0).toString(16).toUpperCase()}`,
    );
  const pairs = Object.entries(query).map(
    ([name, value]) => `${escaped(name)}=${escaped(String(value ?? ''))}`,
  );
  return pairs.length > 0 ? `?${pairs.join('&')}` : '';
}
