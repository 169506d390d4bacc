import { Refusal } from '../../kernel/kernel.js';
import {
  MAX_INFLATED_BYTES,
  MAX_KEY_BYTES,
  MAX_PAYLOAD_BYTES,
  MAX_USER_HEADERS_BYTES,
} from '../../kernel/layouts.js';
import { BrokerError, type StatusName } from '../../protocol/errors.js';

const EXPLANATIONS: Record<(typeof Refusal)[keyof typeof Refusal], [StatusName, string]> = {
  [Refusal.wrongCount]: ['invalidMessagesCount', 'The batch does not hold as many messages as it says.'],
  [Refusal.wrongSize]: ['invalidMessagesSize', "The lengths of the batch's messages do not add up."],
  [Refusal.wrongMessageChecksum]: ['invalidMessageChecksum', 'A message does not match its checksum.'],
  [Refusal.wrongBatchChecksum]: ['invalidBatchChecksum', 'The batch does not match its checksum.'],
  [Refusal.payloadTooBig]: ['tooBigMessagePayload', `A payload may have ${MAX_PAYLOAD_BYTES} bytes at most.`],
  [Refusal.userHeadersTooBig]: [
    'tooBigUserHeaders',
    `A message's headers may have ${MAX_USER_HEADERS_BYTES} bytes at most.`,
  ],
  [Refusal.reservedBytesSet]: ['invalidReservedField', 'Reserved bytes of the batch are not zero.'],
  [Refusal.wrongOffsetDelta]: ['invalidOffset', "The batch's messages are not numbered from zero, in order."],
  [Refusal.keyTooBig]: ['invalidKeyValueLength', `A key may have ${MAX_KEY_BYTES} bytes at most.`],
  [Refusal.badTombstone]: ['invalidFormat', 'A tombstone must have a key, and no payload.'],
  [Refusal.keyRequired]: [
    'keyRequired',
    'The topic is compacted, so every message needs a key. Nothing of the batch was stored.',
  ],
  [Refusal.oldKafkaBatch]: ['invalidFormat', 'Only record batches of version 2 are taken, as of Kafka 0.11.'],
  [Refusal.notOneKafkaBatch]: ['invalidMessagesSize', "A partition's records must be exactly one batch."],
  [Refusal.badKafkaAttributes]: [
    'invalidFormat',
    'The batch names an unknown codec, belongs to a transaction, or has attributes that only a broker may set.',
  ],
  [Refusal.badKafkaProducer]: ['invalidFormat', 'A batch with a producer id needs an epoch and a sequence.'],
  [Refusal.badKafkaRecord]: [
    'invalidFormat',
    "A record's lengths do not add up, its offset is out of turn, or a header's name is not UTF-8.",
  ],
  [Refusal.badCompression]: ['invalidFormat', "The batch's records are not one whole stream of its codec."],
  [Refusal.inflatesTooFar]: [
    'tooBigMessagePayload',
    `A compressed batch may inflate to ${MAX_INFLATED_BYTES} bytes at most.`,
  ],
};

/** Why the kernel turned a send down. */
export function refusalError(refusal: number): BrokerError {
  return new BrokerError(...EXPLANATIONS[refusal as keyof typeof EXPLANATIONS]);
}

export function partitionGone(): BrokerError {
  return new BrokerError('partitionNotFound', 'The partition has been deleted or closed.');
}

export function partitionCut(): BrokerError {
  return new BrokerError(
    'transientNotAccepted',
    "The end of the partition's log is being cut off; ask again.",
  );
}
