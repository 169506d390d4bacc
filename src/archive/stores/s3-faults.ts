import { retryAfterMs } from '../../base/retry-after.js';
import type { ArchiveErrorCode } from '../errors.js';
import { AnswerTooLong } from './s3-transport.js';

/** What the AWS library and the transport put on their errors. */
interface Thrown {
  readonly name?: string;
  readonly message?: string;
  readonly code?: unknown;
  readonly $metadata?: { readonly httpStatusCode?: number; readonly clockSkewCorrected?: boolean };
  readonly $response?: { readonly headers?: Record<string, string> };
}

export interface S3Fault {
  readonly code: ArchiveErrorCode;
  /** Follows the store's name in a sentence. */
  readonly what: string;
  /** Undefined unless the store itself answered. */
  readonly status?: number;
  readonly retryAfterMs?: number;
  /** Newer credentials may help. */
  readonly isOfCredentials?: boolean;
}

const PASSING_CODES = ['SlowDown', 'RequestTimeout', 'OperationAborted', 'BadDigest'];
const CREDENTIAL_CODES = [
  'ExpiredToken',
  'InvalidToken',
  'InvalidTokenId',
  'TokenRefreshRequired',
  'InvalidAccessKeyId',
];

/** Its cause says why. */
export class NoCredentials extends Error {}

/** Only codes are shown: the rest of an error can quote the credentials. */
export function faultOf(error: unknown): S3Fault {
  if (error instanceof AnswerTooLong) return { code: 'BAD_COPY', what: 'sent more than was written' };
  if (error instanceof NoCredentials) {
    const cause = causeOf(error.cause);
    const why = cause === 'CredentialsProviderError' ? '' : ` (${cause})`;
    const what = `needs credentials, and got none${why}. Set archive.s3_access_key_id and archive.s3_secret_access_key, or give the machine a role or a profile`;
    // Their source can be down for a while, as the store can.
    return { code: 'UNAVAILABLE', what, isOfCredentials: true };
  }
  const { $metadata, $response } = error as Thrown;
  const status = $metadata?.httpStatusCode;
  const cause = causeOf(error);
  if (status === undefined) {
    const isLate = /TIMEOUT|^AbortError$/.test(cause);
    return { code: 'UNAVAILABLE', what: isLate ? 'did not answer in time' : `cannot be reached (${cause})` };
  }
  const isPassing =
    status >= 500 ||
    status === 429 ||
    status === 408 ||
    PASSING_CODES.includes(cause) ||
    $metadata?.clockSkewCorrected;
  return {
    code: isPassing ? 'UNAVAILABLE' : 'REFUSED',
    what: `answered ${status}${/^(Unknown|(Unknown|Syntax|Type)?Error)$/.test(cause) ? '' : ` ${cause}`}`,
    status,
    retryAfterMs: retryAfterMs($response?.headers?.['retry-after'], $response?.headers?.date) ?? 0,
    isOfCredentials: CREDENTIAL_CODES.includes(cause),
  };
}

/** A word for what went wrong. */
function causeOf(error: unknown): string {
  const { name, code, message = '' } = error as Thrown;
  const [, proxyStatus] = /^Proxy (?:response|Authentication Required) \((\d+)\)/.exec(message) ?? [];
  if (proxyStatus) return `the proxy answered ${proxyStatus}`;
  return /^\w{1,40}$/.exec(typeof code === 'string' ? code : (name ?? ''))?.[0] ?? 'UnknownError';
}
