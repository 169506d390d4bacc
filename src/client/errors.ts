import { BrokerError, type StatusName } from '../protocol/errors.js';

export type ClientErrorCode =
  | 'invalidArgument'
  | 'connectionFailed'
  | 'connectionLost'
  | 'closed'
  | 'timeout'
  | 'aborted'
  | 'invalidReply'
  | 'bufferFull'
  | 'undecodableMessage';

interface ClientErrorOptions extends ErrorOptions {
  readonly outcomeUnknown?: boolean;
}

/** A failure on this side of the wire. What the broker refuses is a `BrokerError`. */
export class ClientError extends Error {
  override readonly name = 'ClientError';
  readonly code: ClientErrorCode;
  /** The request had been sent, so the broker may or may not have carried it out. */
  readonly outcomeUnknown: boolean;

  constructor(code: ClientErrorCode, message: string, options?: ClientErrorOptions) {
    super(message, options);
    this.code = code;
    this.outcomeUnknown = options?.outcomeUnknown ?? false;
  }
}

export function invalidArgument(message: string): ClientError {
  return new ClientError('invalidArgument', message);
}

export function abortedBy(signal: AbortSignal, outcomeUnknown = false): ClientError {
  return new ClientError('aborted', 'The call was aborted.', { cause: signal.reason, outcomeUnknown });
}

export function hasCode(error: unknown, ...codes: readonly (ClientErrorCode | StatusName)[]): boolean {
  return (error instanceof ClientError || error instanceof BrokerError) && codes.includes(error.code);
}

export function isOutcomeUnknown(error: unknown): boolean {
  return (error instanceof ClientError || error instanceof BrokerError) && error.outcomeUnknown;
}

/** The same request may well succeed later. */
export function isTransient(error: unknown): boolean {
  return (
    hasCode(error, 'connectionFailed', 'connectionLost', 'timeout', 'busy', 'transientNotAccepted') ||
    hasCode(error, 'notLeader', 'outcomeUnknown', 'tooFewCopies', 'etcdUnavailable')
  );
}

/** The longest delay that a timer takes; Node fires a longer one at once. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

/** `value`, or `fallback` if there is none. `Infinity` passes unless `most` says otherwise. */
export function numberOption(
  name: string,
  value: number | undefined,
  fallback: number,
  least = 1,
  most = Number.POSITIVE_INFINITY,
): number {
  if (value === undefined) return fallback;
  if (typeof value === 'number' && value >= least && value <= most) return value;
  const range = Number.isFinite(most) ? `from ${least} to ${most}` : `of at least ${least}`;
  throw invalidArgument(`${name} must be a number ${range}, not ${String(value)}.`);
}

export function choiceOption<Choice extends string>(
  name: string,
  value: Choice,
  choices: readonly Choice[],
): Choice {
  if (choices.includes(value)) return value;
  throw invalidArgument(`${name} must be one of ${choices.join(', ')}, not ${String(value)}.`);
}
