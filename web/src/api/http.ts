import { isInteger, parse } from 'lossless-json';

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
    return this.status === 0 || this.status >= 500;
  }
}

export function unreachable(): never {
  throw new ApiError(0, 'The broker does not answer. Check that it is running.');
}

/** A tag that keeps each value inside its own segment of a path. */
export function path(parts: TemplateStringsArray, ...values: (string | number)[]): string {
  const segments = values.map((value) => {
    // A browser resolves these however they are escaped.
    if (value === '.' || value === '..') throw new Error(`A URL cannot hold the name "${value}".`);
    return encodeURIComponent(value);
  });
  return String.raw(parts, ...segments);
}

function exactNumber(digits: string): number | bigint {
  const value = Number(digits);
  return isInteger(digits) && !Number.isSafeInteger(value) ? BigInt(digits) : value;
}

export interface Sending {
  readonly body?: unknown;
  readonly headers?: Record<string, string>;
  readonly signal?: AbortSignal;
}

/** `endpoint` is a method and a path. Resolves to a successful response, whose body is still to read. */
export async function open(endpoint: string, { body, headers, signal }: Sending): Promise<Response> {
  const [method, target] = endpoint.split(' ');
  const response = await fetch(`..${target}`, {
    method,
    headers: { ...headers, ...(body !== undefined && { 'content-type': 'application/json' }) },
    body: JSON.stringify(body),
    signal: signal ?? AbortSignal.timeout(TIMEOUT_MS),
  }).catch(unreachable);
  if (response.ok) return response;
  const { reason, code } = await response.json().catch(() => ({}));
  throw new ApiError(response.status, reason ?? `The answer was HTTP ${response.status}.`, code);
}

/** An integer that a number cannot hold exactly becomes a bigint. */
export async function jsonOf<Reply>(response: Response): Promise<Reply> {
  const text = await response.text().catch(unreachable);
  return (text === '' ? undefined : parse(text, null, exactNumber)) as Reply;
}
