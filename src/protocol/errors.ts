/** Iggy's error numbers, as its newest release has them. A dialect maps those that it lacks. */
export const Status = {
  internal: 1,
  invalidConfiguration: 2,
  invalidCommand: 3,
  invalidFormat: 4,
  featureUnavailable: 5,
  invalidIdentifier: 6,
  invalidVersion: 7,
  stateFileCorrupted: 15,
  resourceNotFound: 20,
  staleClient: 30,
  unauthenticated: 40,
  unauthorized: 41,
  invalidCredentials: 42,
  invalidUsername: 43,
  invalidPassword: 44,
  invalidUserStatus: 45,
  userAlreadyExists: 46,
  userInactive: 47,
  cannotDeleteUser: 48,
  cannotChangePermissions: 49,
  invalidTokenName: 50,
  tokenAlreadyExists: 51,
  tokensLimitReached: 52,
  invalidToken: 53,
  tokenExpired: 54,
  usersLimitReached: 55,
  invalidTokenExpiry: 56,
  /** Clients send the same request again, so answer this only when nothing was applied. */
  transientNotAccepted: 58,
  requestAlreadyApplied: 59,
  invalidUtf8: 81,
  requestTooOld: 85,
  staleIncarnation: 87,
  busy: 88,
  notPrimary: 89,
  tooManyHeldPolls: 90,
  sequenceGap: 92,
  oldEpoch: 93,
  unknownProducer: 94,
  producerNeedsPartition: 95,
  clientNotFound: 100,
  streamIdNotFound: 1009,
  streamNameNotFound: 1010,
  streamNameAlreadyExists: 1012,
  invalidStreamName: 1013,
  invalidTopicSize: 1019,
  tooManyStreams: 1020,
  topicIdNotFound: 2010,
  topicNameNotFound: 2011,
  topicNameAlreadyExists: 2013,
  invalidTopicName: 2014,
  /** In one request. */
  tooManyPartitions: 2015,
  invalidReplicationFactor: 2018,
  invalidPartitionsCount: 2019,
  tooManyTopics: 2021,
  /** In all. */
  partitionsLimitReached: 2022,
  partitionResizeDisabled: 2023,
  cannotCreatePartition: 3000,
  cannotDeletePartition: 3005,
  partitionNotFound: 3007,
  noPartitions: 3008,
  topicFull: 3009,
  consumerOffsetNotFound: 3021,
  tooManyConsumerOffsets: 3024,
  segmentNotFound: 4000,
  invalidSegmentSize: 4002,
  invalidMessagesCount: 4009,
  cannotReadMessage: 4011,
  tooBigUserHeaders: 4017,
  invalidHeaderKey: 4018,
  invalidHeaderValue: 4019,
  tooBigMessagePayload: 4022,
  tooManyMessages: 4023,
  emptyMessagePayload: 4024,
  invalidMessagePayloadLength: 4025,
  invalidMessageChecksum: 4027,
  invalidKeyValueLength: 4028,
  commandLengthError: 4029,
  invalidSegmentsCount: 4030,
  invalidMessagesSize: 4036,
  invalidMessageTimestampDelta: 4038,
  invalidBatchChecksum: 4039,
  invalidHeaderKind: 4040,
  unsupportedOptionKey: 4041,
  invalidOptionValue: 4042,
  optionsBlockTooLarge: 4043,
  invalidOffset: 4100,
  invalidReservedField: 4101,
  optionNotUpdatable: 4103,
  optionNotResettable: 4104,
  readOnlyOption: 4105,
  streamEncryptionUnavailable: 4106,
  cannotModifyRootUser: 4108,
  groupIdNotFound: 5000,
  groupNameNotFound: 5003,
  groupNameAlreadyExists: 5004,
  invalidGroupName: 5005,
  groupMemberNotFound: 5006,
  partitionNotOwned: 5009,
  tooManyGroups: 5010,
  snapshotFailed: 9000,
  cannotReadFile: 10002,
  cannotWriteToFile: 10006,
  cannotDeleteFile: 10008,
  cannotSyncFile: 10009,
  alreadyAuthenticated: 14000,
  incompatibleProtocolVersion: 14003,
  // Galgo's own, which only its client can meet.
  noReplier: 1_000_001,
  handlerFailed: 1_000_002,
  replierLost: 1_000_003,
  staleEpoch: 1_000_004,
  keyRequired: 1_000_005,
  keysInSeveralPartitions: 1_000_006,
  /** Nothing was done: this node does not lead the partition, or cannot reach the one that does. */
  notLeader: 1_000_007,
  /** The leader changed, or a link between nodes ended, while the request was under way. */
  outcomeUnknown: 1_000_008,
  /** Nothing was stored: fewer than a majority of the partition's copies are in sync. */
  tooFewCopies: 1_000_009,
  /** Nothing was changed: etcd does not answer. */
  etcdUnavailable: 1_000_010,
  editConflict: 1_000_020,
} as const;
export type StatusName = keyof typeof Status;

const namesByStatus = new Map<number, StatusName>(
  Object.entries(Status).map(([name, status]) => [status, name as StatusName]),
);

export function statusName(status: number): StatusName | undefined {
  return namesByStatus.get(status);
}

const FAILED_MIDWAY: readonly StatusName[] = [
  'internal',
  'cannotWriteToFile',
  'cannotDeleteFile',
  'cannotSyncFile',
  'outcomeUnknown',
];

/** A refusal that a client, a limit or a damaged file caused. */
export class BrokerError extends Error {
  override readonly name = 'BrokerError';
  readonly code: StatusName;
  readonly status: number;

  constructor(code: StatusName, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
    this.status = Status[code];
  }

  /** The broker failed part of the way through, so the request may have taken effect. */
  get outcomeUnknown(): boolean {
    return FAILED_MIDWAY.includes(this.code);
  }
}

const PASSING: readonly StatusName[] = ['notLeader', 'outcomeUnknown', 'tooFewCopies', 'etcdUnavailable'];

/** Whether a cluster's trouble caused it, and not the request. */
export function isPassing(error: unknown): boolean {
  return error instanceof BrokerError && PASSING.includes(error.code);
}
