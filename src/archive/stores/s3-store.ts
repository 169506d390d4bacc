import { createHash } from 'node:crypto';
import { AwsV4Signer } from 'aws4fetch';
import { XMLParser } from 'fast-xml-parser';
import pLimit from 'p-limit';
import pRetry from 'p-retry';
import { systemCode } from '../../log/errors.js';
import { ArchiveError } from '../errors.js';
import type { S3Location } from './location.js';
import type { ObjectStore, ReadLimits } from './object-store.js';

const MAX_XML_BYTES = 8 * 1024 * 1024;
const CONCURRENT_REMOVALS = 8;
/** A request may take this long, and a further millisecond for each `SLOWEST_BYTES_A_MS` that it moves. */
const TIMEOUT_MS = 30_000;
const SLOWEST_BYTES_A_MS = 100;
const MAX_TIMEOUT_MS = 15 * 60_000;
const BACKOFF = { minTimeout: 100, maxTimeout: 1000, randomize: true };
const RETRIES = 5;

const xml = new XMLParser({
  parseTagValue: false,
  trimValues: false,
  isArray: (name) => name === 'Contents' || name === 'CommonPrefixes',
});

interface Listing {
  readonly Contents?: { Key: string }[];
  readonly CommonPrefixes?: { Prefix: string }[];
  readonly NextContinuationToken?: string;
}

interface S3Request extends Partial<ReadLimits> {
  readonly method: 'GET' | 'PUT' | 'DELETE';
  /** With the prefix. */
  readonly key?: string;
  readonly query?: Record<string, string>;
  readonly body?: Uint8Array;
}

/** A bucket addressed by path. It talks to its endpoint alone, and follows no redirect. */
export class S3Store implements ObjectStore {
  readonly name: string;
  readonly #location: S3Location;
  readonly #signingKeys = new Map<string, ArrayBuffer>();

  constructor(location: S3Location) {
    this.name = `s3://${location.bucket}/${location.prefix}`.slice(0, -1);
    this.#location = location;
  }

  async put(key: string, body: Uint8Array): Promise<void> {
    await this.#send({ method: 'PUT', key: this.#location.prefix + key, body });
  }

  get(key: string, limits: ReadLimits): Promise<Buffer | undefined> {
    return this.#send({ method: 'GET', key: this.#location.prefix + key, ...limits });
  }

  async folders(folder: string, signal?: AbortSignal): Promise<string[]> {
    const prefix = this.#location.prefix + folder;
    const names: string[] = [];
    for await (const { CommonPrefixes = [] } of this.#list({ prefix, delimiter: '/' }, signal)) {
      names.push(...CommonPrefixes.map(({ Prefix }) => Prefix.slice(prefix.length, -1)));
    }
    return names;
  }

  async removeFolder(folder: string): Promise<void> {
    const prefix = this.#location.prefix + folder;
    const limit = pLimit(CONCURRENT_REMOVALS);
    for await (const { Contents = [] } of this.#list({ prefix })) {
      const keys = Contents.map(({ Key }) => Key).filter((key) => key.startsWith(prefix));
      await limit.map(keys, (key) => this.#send({ method: 'DELETE', key })).finally(() => limit.clearQueue());
    }
  }

  async *#list(filter: Record<string, string>, signal?: AbortSignal): AsyncGenerator<Listing> {
    let token: string | undefined;
    do {
      const query = { 'list-type': '2', ...filter, ...(token && { 'continuation-token': token }) };
      const page = parseXml(await this.#send({ method: 'GET', query, signal })).ListBucketResult;
      if (page === undefined) throw this.#failure('REFUSED', 'sent something other than a listing');
      yield page;
      token = page.NextContinuationToken;
    } while (token);
  }

  async #send(request: S3Request): Promise<Buffer | undefined> {
    const { signal } = request;
    let failure = this.#failure('UNAVAILABLE', 'did not answer in time');
    try {
      signal?.throwIfAborted();
      return await pRetry(() => this.#sendOnce(request), {
        ...BACKOFF,
        ...(signal ? { signal, forever: true } : { retries: RETRIES }),
        shouldRetry(error) {
          if (error instanceof ArchiveError && !signal?.aborted) failure = error;
          return error instanceof ArchiveError && error.code === 'UNAVAILABLE';
        },
      });
    } catch (error) {
      throw error instanceof ArchiveError ? error : failure;
    }
  }

  async #sendOnce({ method, key, query, body, signal, maxBytes = MAX_XML_BYTES }: S3Request) {
    const { endpoint, bucket, region, accessKeyId, secretAccessKey, sessionToken } = this.#location;
    const path = [bucket, ...(key?.split('/') ?? [])].map(encodeURIComponent).join('/');
    const search = Object.entries(query ?? {}).map(([name, value]) => `${name}=${encodeURIComponent(value)}`);
    const { url, headers } = await new AwsV4Signer({
      method,
      url: `${endpoint}/${path}${query ? `?${search.join('&')}` : ''}`,
      headers: {
        'x-amz-content-sha256': createHash('sha256')
          .update(body ?? '')
          .digest('hex'),
      },
      service: 's3',
      cache: this.#signingKeys,
      ...{ region, accessKeyId, secretAccessKey, sessionToken },
    }).sign();

    const controller = new AbortController();
    const abort = () => controller.abort();
    const timeoutMs = Math.min(MAX_TIMEOUT_MS, TIMEOUT_MS + (body?.length ?? 0) / SLOWEST_BYTES_A_MS);
    const timer = setTimeout(abort, timeoutMs);
    signal?.addEventListener('abort', abort);
    try {
      const options = { method, headers, body: body as BodyInit, signal: controller.signal };
      const response = await fetch(url, { ...options, redirect: 'manual' });
      const chunks: Uint8Array[] = [];
      let bytesLeft = response.ok ? maxBytes : MAX_XML_BYTES;
      for await (const chunk of response.body ?? []) {
        timer.refresh();
        bytesLeft -= chunk.length;
        if (bytesLeft < 0) throw this.#failure('BAD_COPY', `sent too much for ${key ?? 'a listing'}`);
        chunks.push(chunk);
      }
      return response.ok
        ? Buffer.concat(chunks)
        : this.#refused(response.status, Buffer.concat(chunks), method);
    } catch (error) {
      if (error instanceof ArchiveError) throw error;
      if (controller.signal.aborted) throw this.#failure('UNAVAILABLE', 'did not answer in time');
      const cause = systemCode((error as Error).cause) ?? 'the request failed';
      throw this.#failure('UNAVAILABLE', `cannot be reached (${cause})`);
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
    }
  }

  /** Only the code is shown: the rest of an S3 error can quote the credentials. */
  #refused(status: number, body: Buffer, method: string): undefined {
    const code = /^[A-Za-z]{1,40}$/.exec(parseXml(body).Error?.Code ?? '')?.[0];
    if (code === 'NoSuchKey' && method !== 'PUT') return undefined;
    const isPassing = status >= 500 || status === 429 || status === 408 || code === 'RequestTimeout';
    throw this.#failure(isPassing ? 'UNAVAILABLE' : 'REFUSED', `answered ${status}${code ? ` ${code}` : ''}`);
  }

  #failure(code: ArchiveError['code'], what: string): ArchiveError {
    return new ArchiveError(code, `${this.name} at ${this.#location.endpoint} ${what}.`);
  }
}

function parseXml(body: Buffer | undefined): { ListBucketResult?: Listing; Error?: { Code?: string } } {
  try {
    return xml.parse(body?.toString() ?? '');
  } catch {
    return {};
  }
}
