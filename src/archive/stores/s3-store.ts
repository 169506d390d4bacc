import { createHash } from 'node:crypto';
import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ListObjectsV2Output, S3Client } from '@aws-sdk/client-s3';
import pRetry from 'p-retry';
import { ignore } from '../../base/errors.js';
import { ArchiveError } from '../errors.js';
import type { S3Location } from './location.js';
import { type ObjectStore, type Patience, type ReadLimits, removeAll } from './object-store.js';
import { faultOf, NoCredentials, type S3Fault } from './s3-faults.js';
import { S3Transport, type TransportOptions } from './s3-transport.js';

const BACKOFF = { minTimeout: 100, maxTimeout: 1000, randomize: true };
const PATIENT_BACKOFF = { ...BACKOFF, maxTimeout: 5000 };
const RETRIES = 5;
const MAX_RETRY_AFTER_MS = 60_000;

type Library = typeof import('@aws-sdk/client-s3');
type Call<Output> = (client: S3Client, options: TransportOptions) => Promise<Output>;

/** Unlike `import`, `require` does not remember a failure, such as a passing lack of file descriptors. */
function loadLibrary(): Library {
  // It would tell our users to mind which releases of it they install.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
  return createRequire(import.meta.url)('@aws-sdk/client-s3');
}

/** A bucket addressed by path. */
export class S3Store implements ObjectStore {
  readonly name: string;
  readonly #location: S3Location;
  readonly #patience: Patience | undefined;
  readonly #library = loadLibrary();
  readonly #transport = new S3Transport();
  #client: S3Client;
  /** Until then, a failure is more likely a wrong address than an outage, and is not waited out. */
  #hasAnswered = false;

  constructor(location: S3Location, patience?: Patience) {
    this.name = `s3://${location.bucket}/${location.prefix}`.slice(0, -1);
    this.#location = location;
    this.#patience = patience;
    this.#client = this.#newClient();
  }

  async put(key: string, bytes: Uint8Array): Promise<void> {
    // Object Lock demands a checksum, and this is the one that every server knows.
    const input = {
      ...this.#at(key),
      Body: bytes,
      ContentMD5: createHash('md5').update(bytes).digest('base64'),
    };
    await this.#send((client, options) => client.send(new this.#library.PutObjectCommand(input), options));
  }

  get(key: string, limits: ReadLimits): Promise<Buffer | undefined> {
    return this.#send(async (client, options) => {
      const answer = await client
        .send(new this.#library.GetObjectCommand(this.#at(key)), options)
        .catch(unlessMissing);
      const bytes = await answer?.Body?.transformToByteArray();
      return bytes && Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    }, limits);
  }

  async folders(folder: string, signal?: AbortSignal): Promise<string[]> {
    const start = this.#at(folder).Key.length;
    const names: string[] = [];
    for await (const { CommonPrefixes = [] } of this.#list(folder, '/', signal)) {
      names.push(...CommonPrefixes.map(({ Prefix = '' }) => Prefix.slice(start, -1)));
    }
    return names;
  }

  async *keys(folder: string): AsyncGenerator<string[]> {
    const { prefix } = this.#location;
    for await (const { Contents = [] } of this.#list(folder)) {
      yield Contents.flatMap(({ Key }) => (Key?.startsWith(prefix + folder) ? Key.slice(prefix.length) : []));
    }
  }

  async remove(key: string): Promise<void> {
    await this.#send((client, options) =>
      client.send(new this.#library.DeleteObjectCommand(this.#at(key)), options).catch(unlessMissing),
    );
  }

  async removeFolder(folder: string): Promise<void> {
    for await (const keys of this.keys(folder)) await removeAll(this, keys);
  }

  #at(key: string) {
    return { Bucket: this.#location.bucket, Key: this.#location.prefix + key };
  }

  async *#list(
    folder: string,
    Delimiter?: string,
    signal?: AbortSignal,
  ): AsyncGenerator<ListObjectsV2Output> {
    const { Bucket, Key: Prefix } = this.#at(folder);
    let ContinuationToken: string | undefined;
    do {
      const input = { Bucket, Prefix, Delimiter, ContinuationToken };
      const page = await this.#send(
        (client, options) => client.send(new this.#library.ListObjectsV2Command(input), options),
        { signal },
      );
      // The library takes any page for an empty listing.
      if (
        (page.Name ?? page.IsTruncated ?? page.KeyCount ?? page.Contents ?? page.CommonPrefixes) === undefined
      )
        throw this.#failure({ code: 'REFUSED', what: 'sent something other than a listing' });
      yield page;
      ContinuationToken = page.NextContinuationToken;
    } while (ContinuationToken);
  }

  #newClient(): S3Client {
    const { endpoint, region, credentials } = this.#location;
    return new this.#library.S3Client({
      ...{ endpoint, region, forcePathStyle: true, requestHandler: this.#transport },
      // The library writes on the object that it is given. `ignoreCache` has it read the profiles afresh.
      ...(credentials ? { credentials: { ...credentials } } : { ignoreCache: true }),
      // Its own retries draw on a quota, which a long SlowDown empties.
      maxAttempts: 1,
      // The rest is fixed here so that what a machine has set up for other programs cannot change it.
      retryMode: 'standard',
      defaultsMode: 'standard',
      useFipsEndpoint: false,
      useDualstackEndpoint: false,
      expectContinueHeader: false,
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
    });
  }

  async #send<Output>(call: Call<Output>, { signal, maxBytes }: Partial<ReadLimits> = {}): Promise<Output> {
    const options = { ...(signal && { abortSignal: signal }), ...(maxBytes !== undefined && { maxBytes }) };
    const patience = this.#patience;
    const endsAtMs = performance.now() + (patience?.waitMs ?? 0);
    let fault: S3Fault = { code: 'UNAVAILABLE', what: 'did not answer in time' };
    let hasRenewed = false;
    const attempt = async () => {
      await this.#pause(fault, signal);
      const client = this.#client;
      try {
        signal?.throwIfAborted();
        await client.config
          .credentials()
          .catch((error) => Promise.reject(new NoCredentials('', { cause: error })));
        const output = await call(client, options);
        this.#hasAnswered = true;
        return output;
      } catch (error) {
        if (!signal?.aborted) fault = this.#meet(error, client);
        throw new Error(fault.what);
      }
    };
    const shouldRetry = ({ attemptNumber }: { attemptNumber: number }) => {
      if (fault.isOfCredentials && !hasRenewed && !this.#location.credentials) {
        hasRenewed = true;
        return true;
      }
      if (fault.code !== 'UNAVAILABLE') return false;
      if (signal || attemptNumber <= RETRIES) return true;
      if (!this.#hasAnswered || performance.now() >= endsAtMs) return false;
      patience?.onWait(this.#failure(fault).message);
      return true;
    };
    const backoff = patience ? PATIENT_BACKOFF : BACKOFF;
    return pRetry(attempt, { ...backoff, forever: true, shouldRetry, ...(signal && { signal }) }).catch(
      () => {
        throw this.#failure(fault);
      },
    );
  }

  async #pause({ retryAfterMs = 0 }: S3Fault, signal: AbortSignal | undefined): Promise<void> {
    if (retryAfterMs > 0)
      await sleep(Math.min(retryAfterMs, MAX_RETRY_AFTER_MS), undefined, { signal }).catch(ignore);
  }

  #meet(error: unknown, client: S3Client): S3Fault {
    const fault = faultOf(error);
    this.#hasAnswered ||= fault.status !== undefined;
    if (!fault.isOfCredentials) return fault;
    if (this.#location.credentials?.sessionToken) {
      const advice =
        'Credentials in the settings cannot be renewed: leave them out to use a role or a profile';
      return { ...fault, what: `${fault.what}. ${advice}` };
    }
    // The library renews only those whose end it was told, and a profile that some tool rewrites has none.
    if (client === this.#client) this.#client = this.#newClient();
    return fault;
  }

  #failure({ code, what }: S3Fault): ArchiveError {
    return new ArchiveError(code, `${this.name} at ${this.#location.endpoint} ${what}.`);
  }
}

function unlessMissing(error: Error): undefined {
  if (error.name !== 'NoSuchKey') throw error;
}
