import { FrameFormat } from '../kernel/layouts.js';
import type { CommandKind } from './commands.js';
import { type BrokerError, isPassing, Status, type StatusName } from './errors.js';
import { PollHeader } from './frames.js';

export interface Dialect {
  /** The minor version of the Iggy server whose wire this is. Up to 8 the framing is classic. */
  readonly release: 6 | 7 | 8 | 9 | 10;
  readonly format: FrameFormat;
  /** Galgo's own client, which also gets purge, flush, and the text of errors. */
  readonly native: boolean;
}

export const Dialects = {
  '0.6': { release: 6, format: FrameFormat.legacy, native: false },
  '0.7': { release: 7, format: FrameFormat.classic, native: false },
  '0.8': { release: 8, format: FrameFormat.classic, native: false },
  '0.9': { release: 9, format: FrameFormat.batched, native: false },
  '0.10': { release: 10, format: FrameFormat.batched, native: false },
  galgo: { release: 10, format: FrameFormat.batched, native: true },
  /** Galgo's client, once it has asked for keys. */
  galgoKeyed: { release: 10, format: FrameFormat.keyed, native: true },
} as const satisfies Record<string, Dialect>;

export function isClassic(dialect: Dialect): boolean {
  return dialect.release < 9;
}

export function pollHeaderBytes({ release, format }: Dialect): number {
  if (release < 10) return PollHeader.olderSizeBytes;
  return format === FrameFormat.keyed ? PollHeader.keyedSizeBytes : PollHeader.sizeBytes;
}

/** For an error that some releases lack: the first that has it, and the nearest one before that. */
const LATER_ERRORS: Partial<Record<StatusName, readonly [release: number, instead: StatusName]>> = {
  invalidReservedField: [7, 'invalidFormat'],
  invalidBatchChecksum: [8, 'invalidMessageChecksum'],
  invalidHeaderKind: [8, 'invalidHeaderValue'],
  invalidMessageTimestampDelta: [8, 'invalidFormat'],
  alreadyAuthenticated: [9, 'invalidCommand'],
  incompatibleProtocolVersion: [9, 'invalidVersion'],
  invalidOptionValue: [9, 'invalidCommand'],
  invalidTokenExpiry: [9, 'invalidCommand'],
  optionsBlockTooLarge: [9, 'invalidCommand'],
  partitionNotOwned: [9, 'groupMemberNotFound'],
  requestAlreadyApplied: [9, 'internal'],
  tooManyConsumerOffsets: [9, 'internal'],
  tooManyStreams: [9, 'internal'],
  tooManyTopics: [9, 'internal'],
  transientNotAccepted: [9, 'internal'],
  unsupportedOptionKey: [9, 'invalidCommand'],
  busy: [10, 'transientNotAccepted'],
  cannotModifyRootUser: [10, 'unauthorized'],
  notPrimary: [10, 'transientNotAccepted'],
  oldEpoch: [10, 'invalidCommand'],
  optionNotResettable: [10, 'unsupportedOptionKey'],
  optionNotUpdatable: [10, 'unsupportedOptionKey'],
  partitionResizeDisabled: [10, 'featureUnavailable'],
  partitionsLimitReached: [10, 'tooManyPartitions'],
  producerNeedsPartition: [10, 'invalidCommand'],
  readOnlyOption: [10, 'unsupportedOptionKey'],
  requestTooOld: [10, 'requestAlreadyApplied'],
  sequenceGap: [10, 'invalidCommand'],
  staleIncarnation: [10, 'partitionNotFound'],
  streamEncryptionUnavailable: [10, 'featureUnavailable'],
  tooManyGroups: [10, 'internal'],
  tooManyHeldPolls: [10, 'transientNotAccepted'],
  unknownProducer: [10, 'invalidCommand'],
};

const PARTITION_WRITES: readonly (CommandKind | undefined)[] = ['send', 'storeOffset', 'deleteOffset'];
const MISSING_PLACES: readonly StatusName[] = [
  'streamIdNotFound',
  'topicIdNotFound',
  'partitionNotFound',
  'groupIdNotFound',
];

/** `kind` is that of the command which failed, if it could be read. */
export function statusIn(dialect: Dialect, error: BrokerError, kind?: CommandKind): number {
  let code = error.code;
  if ((code === 'keyRequired' || code === 'keysInSeveralPartitions') && dialect.format !== FrameFormat.keyed)
    return Status.invalidKeyValueLength;
  // Both make an SDK send the request again: a classic one after it has reconnected.
  if (!dialect.native && isPassing(error))
    return isClassic(dialect) ? Status.staleClient : Status.transientNotAccepted;
  // Iggy 0.9 does not say which part of a write's address is missing.
  if (dialect.release === 9 && PARTITION_WRITES.includes(kind) && MISSING_PLACES.includes(code)) {
    return Status.resourceNotFound;
  }
  for (let later = LATER_ERRORS[code]; later && dialect.release < later[0]; later = LATER_ERRORS[code]) {
    code = later[1];
  }
  return Status[code];
}
