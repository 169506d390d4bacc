import { BrokerError, type StatusName } from '../../protocol/errors.js';

/** Kafka's error numbers, as far as Galgo gives them. */
export const ErrorCode = {
  unknownServerError: -1,
  none: 0,
  offsetOutOfRange: 1,
  corruptMessage: 2,
  unknownTopicOrPartition: 3,
  leaderNotAvailable: 5,
  notLeaderOrFollower: 6,
  requestTimedOut: 7,
  messageTooLarge: 10,
  offsetMetadataTooLarge: 12,
  coordinatorLoadInProgress: 14,
  coordinatorNotAvailable: 15,
  notCoordinator: 16,
  invalidTopic: 17,
  recordListTooLarge: 18,
  notEnoughReplicas: 19,
  notEnoughReplicasAfterAppend: 20,
  invalidRequiredAcks: 21,
  illegalGeneration: 22,
  inconsistentGroupProtocol: 23,
  invalidGroupId: 24,
  unknownMemberId: 25,
  invalidSessionTimeout: 26,
  rebalanceInProgress: 27,
  invalidCommitOffsetSize: 28,
  topicAuthorizationFailed: 29,
  groupAuthorizationFailed: 30,
  clusterAuthorizationFailed: 31,
  invalidTimestamp: 32,
  unsupportedSaslMechanism: 33,
  illegalSaslState: 34,
  unsupportedVersion: 35,
  topicAlreadyExists: 36,
  invalidPartitions: 37,
  invalidReplicationFactor: 38,
  invalidReplicaAssignment: 39,
  invalidConfig: 40,
  invalidRequest: 42,
  unsupportedForMessageFormat: 43,
  policyViolation: 44,
  outOfOrderSequenceNumber: 45,
  duplicateSequenceNumber: 46,
  invalidProducerEpoch: 47,
  transactionalIdAuthorizationFailed: 53,
  securityDisabled: 54,
  storageError: 56,
  saslAuthenticationFailed: 58,
  unknownProducerId: 59,
  nonEmptyGroup: 68,
  groupIdNotFound: 69,
  fetchSessionIdNotFound: 70,
  fencedLeaderEpoch: 74,
  unknownLeaderEpoch: 75,
  unsupportedCompressionType: 76,
  offsetNotAvailable: 78,
  memberIdRequired: 79,
  groupMaxSizeReached: 81,
  fencedInstanceId: 82,
  groupSubscribedToTopic: 86,
  invalidRecord: 87,
  unknownTopicId: 100,
  unsupportedEndpointType: 115,
} as const;
export type ErrorCode = (typeof ErrorCode)[keyof typeof ErrorCode];

/** Spread it into a reply. */
export interface Refusal {
  readonly errorCode: ErrorCode;
  readonly errorMessage: string;
}

export function refusal(code: keyof typeof ErrorCode, errorMessage: string): Refusal {
  return { errorCode: ErrorCode[code], errorMessage };
}

/** A refusal that is thrown. */
export class KafkaError extends Error {
  override readonly name = 'KafkaError';
  readonly refusal: Refusal;

  constructor({ errorCode, errorMessage }: Refusal) {
    super(errorMessage);
    this.refusal = { errorCode, errorMessage };
  }
}

export function refuse(code: keyof typeof ErrorCode, message: string): never {
  throw new KafkaError(refusal(code, message));
}

const STATUSES: { readonly [Code in keyof typeof ErrorCode]?: readonly StatusName[] } = {
  unknownTopicOrPartition: ['streamIdNotFound', 'topicIdNotFound', 'partitionNotFound', 'staleIncarnation'],
  notLeaderOrFollower: ['notLeader'],
  requestTimedOut: ['outcomeUnknown', 'etcdUnavailable', 'busy', 'transientNotAccepted', 'tooManyHeldPolls'],
  notEnoughReplicas: ['tooFewCopies'],
  topicAuthorizationFailed: ['unauthorized', 'unauthenticated'],
  topicAlreadyExists: ['topicNameAlreadyExists'],
  invalidTopic: ['invalidTopicName', 'invalidStreamName'],
  invalidPartitions: ['tooManyPartitions', 'partitionsLimitReached', 'partitionResizeDisabled'],
  invalidReplicationFactor: ['invalidReplicationFactor'],
  invalidConfig: ['invalidOptionValue', 'unsupportedOptionKey', 'optionNotUpdatable', 'invalidTopicSize'],
  policyViolation: ['tooManyTopics', 'tooManyStreams'],
  invalidCommitOffsetSize: ['tooManyConsumerOffsets'],
  offsetOutOfRange: ['invalidOffset'],
  messageTooLarge: ['tooBigMessagePayload'],
  corruptMessage: ['invalidBatchChecksum', 'invalidMessageChecksum'],
  invalidRecord: [
    'keyRequired',
    'invalidFormat',
    'invalidMessagesCount',
    'invalidMessagesSize',
    'invalidKeyValueLength',
    'invalidReservedField',
  ],
  duplicateSequenceNumber: ['requestAlreadyApplied'],
  outOfOrderSequenceNumber: ['sequenceGap'],
  invalidProducerEpoch: ['oldEpoch'],
  storageError: [
    'cannotReadFile',
    'cannotReadMessage',
    'cannotWriteToFile',
    'cannotDeleteFile',
    'cannotSyncFile',
  ],
};

const codesByStatus = new Map(
  Object.entries(STATUSES).flatMap(([code, statuses]) =>
    statuses.map((status) => [status, code as keyof typeof ErrorCode] as const),
  ),
);

/** What Kafka's clients are told of a `KafkaError` or a `BrokerError`. */
export function refusalOf(error: unknown): Refusal {
  if (error instanceof KafkaError) return error.refusal;
  if (!(error instanceof BrokerError)) return refusal('unknownServerError', 'The request failed.');
  return refusal(codesByStatus.get(error.code) ?? 'unknownServerError', error.message);
}
