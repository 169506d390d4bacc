import type { OptionChanges } from '../../protocol/commands.js';
import { BrokerError, type StatusName } from '../../protocol/errors.js';
import type { Created } from '../catalog/changes.js';
import type { Named } from '../catalog/named.js';

/** The catalog lives in memory, so each thing in it has a bound. Partitions have theirs in the settings. */
export const Limits = {
  streams: 65_536,
  topicsPerStream: 4096,
  topics: 65_536,
  partitionsPerRequest: 1000,
  groupsPerTopic: 1024,
  groups: 65_536,
  /** Members and partitions, summed over the groups that have members. */
  groupRecords: 262_144,
  users: 4096,
  tokensPerUser: 100,
  /** Streams and topics named in one user's permissions. */
  grantsPerUser: 1024,
} as const;

const LAST_ID = 2 ** 32 - 2;

type TextRule = readonly [what: string, minBytes: number, maxBytes: number, invalid: StatusName];

export function checkText(text: string, [what, minBytes, maxBytes, invalid]: TextRule): void {
  const bytes = Buffer.byteLength(text);
  if (bytes >= minBytes && bytes <= maxBytes) return;
  throw new BrokerError(invalid, `A ${what} must have ${minBytes} to ${maxBytes} bytes, not ${bytes}.`);
}

const NAMES = {
  stream: { rule: ['stream name', 1, 255, 'invalidStreamName'], taken: 'streamNameAlreadyExists' },
  topic: { rule: ['topic name', 1, 255, 'invalidTopicName'], taken: 'topicNameAlreadyExists' },
  group: { rule: ['group name', 1, 255, 'invalidGroupName'], taken: 'groupNameAlreadyExists' },
  user: { rule: ['username', 3, 50, 'invalidUsername'], taken: 'userAlreadyExists' },
} as const;

/** `owner` is the entry that is being renamed, which may keep its name. */
export function checkName<Entry extends Created>(
  what: keyof typeof NAMES,
  name: string,
  siblings: Named<Entry>,
  owner?: Entry,
): void {
  checkText(name, NAMES[what].rule);
  if ((siblings.get(name) ?? owner) === owner) return;
  throw new BrokerError(NAMES[what].taken, `A ${what} named ${JSON.stringify(name)} already exists.`);
}

export function checkCount(count: number, limit: number, what: string, code: StatusName): void {
  if (count > limit) throw new BrokerError(code, `There can be at most ${limit} ${what}.`);
}

/** The id for one more entry, if there is room for it. */
export function nextId<Entry extends Created>(
  siblings: Named<Entry>,
  limit: number,
  what: string,
  code: StatusName,
): number {
  checkCount(siblings.size + 1, limit, what, code);
  checkCount(siblings.nextId, LAST_ID, `${what}, deleted ones included`, code);
  return siblings.nextId;
}

/** Streams and users have no options. */
export function refuseOptions(
  what: 'stream' | 'user',
  { options, resetOptions = [] }: Pick<OptionChanges, 'options'> & Partial<OptionChanges>,
): void {
  const [key] = [...options.keys(), ...resetOptions];
  if (key === undefined) return;
  if (what === 'stream' && key === 'encryption_key') {
    throw new BrokerError('streamEncryptionUnavailable', 'Galgo does not encrypt streams.');
  }
  if (resetOptions.includes(key) && (what === 'stream' ? ['name'] : ['username', 'status']).includes(key)) {
    throw new BrokerError('optionNotResettable', `A ${what}'s ${key} has no default.`);
  }
  throw new BrokerError('unsupportedOptionKey', `There is no ${what} option ${JSON.stringify(key)}.`);
}
