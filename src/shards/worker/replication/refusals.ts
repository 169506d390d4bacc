import { BrokerError } from '../../../protocol/errors.js';

export function notLeader(): BrokerError {
  return new BrokerError('notLeader', 'This node does not lead the partition.');
}

export function leaderChanged(): BrokerError {
  const message = "The partition's leader changed before every copy had confirmed the write.";
  return new BrokerError('outcomeUnknown', message);
}

export function unconfirmed(reason: string): BrokerError {
  return new BrokerError('outcomeUnknown', `The write may or may not last: ${reason}`);
}

export function tooFewCopies(count: number, minCopies: number): BrokerError {
  const message = `The partition needs ${minCopies} copies in sync and has ${count}, so nothing was done.`;
  return new BrokerError('tooFewCopies', message);
}

export function copiesSilent(): BrokerError {
  return new BrokerError(
    'tooFewCopies',
    "One of the partition's copies does not answer, so nothing was done.",
  );
}
