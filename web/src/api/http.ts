import { isInteger, parse } from 'lossless-json';
import { type Identifier, pathSegment, withMeanings } from './identifiers.js';

const TIMEOUT_MS = 30_000;

export class ApiError extends Error {
  /** Zero if there was no answer. */
  readonly status: number;
  readonly code: string | undefined;

  constructor(status: number, message: string, code?: string) {
    super(message);
    this.status = status;
    this.code = code;
  }

  get mayPass(): boolean {
    return this.status === 0 || this.status >= 500 || this.code === 'unauthenticated';
  }
}

export function unreachable(): never {
  throw new ApiError(0, 'The broker does not answer. Check that it is running.');
}

/** A tag that keeps each value inside its own segment of a path. */
export const path = (parts: TemplateStringsArray, ...values: Identifier[]) =>
  String.raw(parts, ...values.map(pathSegment));

function exactNumber(digits: string): number | bigint {
  const value = Number(digits);
  return isInteger(digits) && !Number.isSafeInteger(value) ? BigInt(digits) : value;
}

let brokerLeadMs = 0;

/** By the broker's clock, which may differ from ours; up to a second behind it. */
export const brokerNowMs = () => Date.now() + brokerLeadMs;

export interface Sending {
  readonly body?: unknown;
  readonly headers?: Record<string, string>;
  readonly signal?: AbortSignal;
}

/** `endpoint` is a method and a path. Resolves to a successful response, whose body is still to read. */
export async function open(endpoint: string, { body, headers, signal }: Sending): Promise<Response> {
  const [method, target = ''] = endpoint.split(' ');
  const response = await fetch(`..${withMeanings(target)}`, {
    method,
    headers: { ...headers, ...(body !== undefined && { 'content-type': 'application/json' }) },
    body: JSON.stringify(body),
    signal: signal ?? AbortSignal.timeout(TIMEOUT_MS),
  }).catch(unreachable);
  brokerLeadMs = Date.parse(response.headers.get('date') ?? '') - Date.now() || 0;
  if (response.ok) return response;
  const { reason, code } = await response.json().catch(() => ({}));
  throw new ApiError(response.status, reason ?? `The answer was HTTP ${response.status}.`, code);
}

/** An integer that a number cannot hold exactly becomes a bigint. */
export async function jsonOf<Reply>(response: Response): Promise<Reply> {
  const text = await response.text().catch(unreachable);
  return (text === '' ? undefined : parse(text, null, exactNumber)) as Reply;
}
