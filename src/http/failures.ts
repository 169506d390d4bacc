import type { Logger } from '../base/logger.js';
import { BrokerError, type StatusName } from '../protocol/errors.js';
import { integer, orNull, record, string, via } from './views.js';

const HTTP_STATUSES: Partial<Record<StatusName, number>> = {
  unauthenticated: 401,
  invalidCredentials: 401,
  invalidToken: 401,
  tokenExpired: 401,
  unauthorized: 403,
  editConflict: 409,
  tooBigMessagePayload: 413,
  internal: 500,
  snapshotFailed: 500,
  stateFileCorrupted: 500,
  cannotCreatePartition: 500,
  cannotDeletePartition: 500,
  cannotReadMessage: 500,
  cannotReadFile: 500,
  cannotWriteToFile: 500,
  cannotDeleteFile: 500,
  cannotSyncFile: 500,
  busy: 503,
  transientNotAccepted: 503,
  tooManyHeldPolls: 503,
  notLeader: 503,
  tooFewCopies: 503,
  etcdUnavailable: 503,
  // Apart from those, after which nothing has been done.
  outcomeUnknown: 504,
};

export function httpStatusOf({ code }: BrokerError): number {
  return HTTP_STATUSES[code] ?? (code.endsWith('NotFound') ? 404 : 400);
}

/** The input at fault, as Iggy names it. Java's SDK for Iggy 0.6 cannot read an error without one. */
const FIELDS: Partial<Record<StatusName, string>> = {
  streamIdNotFound: 'stream_id',
  topicIdNotFound: 'topic_id',
  partitionNotFound: 'partition_id',
  segmentNotFound: 'segment_id',
  clientNotFound: 'client_id',
  invalidStreamName: 'name',
  streamNameAlreadyExists: 'name',
  invalidTopicName: 'name',
  topicNameAlreadyExists: 'name',
  invalidGroupName: 'name',
  groupNameAlreadyExists: 'name',
  invalidTokenName: 'name',
  tokenAlreadyExists: 'name',
  userAlreadyExists: 'username',
  invalidOffset: 'offset',
};

export const snakeCase = (name: string) => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);

export const failure = record<BrokerError>({
  id: ['status', integer],
  code: via(({ code }) => snakeCase(code), string),
  reason: ['message', string],
  field: via(({ code }) => FIELDS[code], orNull(string)),
});

/** What to tell the client. Fastify's own refusals carry a `statusCode`. */
export function refusalOf(error: unknown, logger: Logger): BrokerError {
  if (error instanceof BrokerError) return error;
  const { statusCode = 500, message = '' } = error as { statusCode?: number; message?: string };
  if (statusCode < 500)
    return new BrokerError(statusCode === 413 ? 'tooBigMessagePayload' : 'invalidCommand', message);
  logger.error({ err: error }, 'An HTTP request failed unexpectedly.');
  return new BrokerError('internal', "The request failed; the broker's log says why.");
}
