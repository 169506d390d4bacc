import type { Identifier } from '../../protocol/records.js';
import { choiceOption, invalidArgument, MAX_TIMER_MS, numberOption } from '../errors.js';
import { codecs, type Decoder } from '../messages/codecs.js';
import { Cipher, expansionLimit } from '../messages/envelope.js';
import { TOPIC_OPTIONS, type TopicOptions } from '../topics.js';
import { optionCheck } from '../warnings.js';
import type { Jump } from './jumps.js';

const MIB = 1024 * 1024;
const COMMIT_MODES = ['afterHandling', 'interval', 'onPoll', 'manual'] as const;
export type CommitMode = (typeof COMMIT_MODES)[number];

/** `last` is each partition's newest message, and `new` what follows it. A `timestamp` is in microseconds. */
export type ConsumerStart =
  'first' | 'last' | 'new' | 'next' | Date | { readonly offset: number } | { readonly timestamp: number };

export interface ConsumerOptions<T = Buffer> extends TopicOptions {
  /** Shares the partitions with the group's other members. A named group is created if it is missing. */
  readonly group?: Identifier | undefined;
  /** Without a group, the name that offsets are stored under. With neither, none are stored. */
  readonly name?: Identifier | undefined;
  /** Without a group. By default all, including those added later. */
  readonly partitions?: readonly number[] | undefined;
  /** Default `next`. In a group it applies only where no offset is stored. */
  readonly from?: ConsumerStart | undefined;
  /** Default `afterHandling`. */
  readonly commit?: CommitMode | undefined;
  /** Default 1,000. */
  readonly commitIntervalMs?: number | undefined;
  /** The most messages in one fetch, and so in one batch. Default 8,192. */
  readonly batchCount?: number | undefined;
  /** The most that is read ahead, exceeded only by a lone message. Default 4 MiB. */
  readonly prefetchBytes?: number | undefined;
  readonly codec?: Decoder<T> | undefined;
  readonly encryptionKey?: Uint8Array | string | undefined;
  /** The most that a compressed message may expand to. Default 64 MiB. */
  readonly maxExpandedBytes?: number | undefined;
  /** Awaited before the first message of these partitions. */
  readonly onAssigned?: ((partitionIds: readonly number[]) => unknown) | undefined;
  /** Awaited after their last message was handled. Commit here in `manual` mode. */
  readonly onRevoked?: ((partitionIds: readonly number[]) => unknown) | undefined;
  /**
   * Awaited between messages when the broker has lost some that were read. Others take their offsets, and follow.
   * The lost ones are those from `toOffset` on whose `epoch` is among `lostEpochs`.
   */
  readonly onRewound?: ((jump: Jump, lostEpochs: readonly number[]) => unknown) | undefined;
  /** Awaited between messages when retention or a purge has taken some that were not yet read. */
  readonly onSkipped?: ((jump: Jump) => unknown) | undefined;
  /** Aborting it calls `stop`. */
  readonly signal?: AbortSignal | undefined;
}

const checkOptions = optionCheck<ConsumerOptions>('A consumer', {
  ...TOPIC_OPTIONS,
  group: true,
  name: true,
  partitions: true,
  from: true,
  commit: true,
  commitIntervalMs: true,
  batchCount: true,
  prefetchBytes: true,
  codec: true,
  encryptionKey: true,
  maxExpandedBytes: true,
  onAssigned: true,
  onRevoked: true,
  onRewound: true,
  onSkipped: true,
  signal: true,
});

export type ConsumerSettings<T = unknown> = ReturnType<typeof consumerSettings<T>>;

function checkedStart(from: ConsumerStart): Exclude<ConsumerStart, Date> {
  if (from instanceof Date) return checkedStart({ timestamp: from.getTime() * 1000 });
  if (typeof from !== 'object') return choiceOption('from', from, ['first', 'last', 'new', 'next']);
  const value = 'offset' in from ? from.offset : from.timestamp;
  if (Number.isSafeInteger(value) && value >= 0) return from;
  throw invalidArgument(`from needs an offset or a timestamp that is a whole number from 0, not ${value}.`);
}

export function consumerSettings<T>(options: ConsumerOptions<T>) {
  checkOptions(options);
  const { stream, topic, group, name, partitions, commit, encryptionKey } = options;
  if (group !== undefined && (name !== undefined || partitions !== undefined)) {
    throw invalidArgument('A member of a group has no name, and does not choose its partitions.');
  }
  const storesOffsets = group !== undefined || name !== undefined;
  if (commit !== undefined && !storesOffsets) throw invalidArgument('Committing needs a group or a name.');
  return {
    target: { stream, topic, group, consumer: name },
    partitions: partitions && [...new Set(partitions)],
    from: checkedStart(options.from ?? 'next'),
    storesOffsets,
    commit: storesOffsets ? choiceOption('commit', commit ?? 'afterHandling', COMMIT_MODES) : 'manual',
    commitIntervalMs: numberOption('commitIntervalMs', options.commitIntervalMs, 1000, 1, MAX_TIMER_MS),
    batchCount: Math.floor(numberOption('batchCount', options.batchCount, 8192, 1, 2 ** 31)),
    prefetchBytes: numberOption('prefetchBytes', options.prefetchBytes, 4 * MIB, 1024),
    codec: options.codec ?? (codecs.bytes as Decoder<unknown> as Decoder<T>),
    cipher: encryptionKey === undefined ? undefined : new Cipher(encryptionKey),
    maxExpandedBytes: expansionLimit(options.maxExpandedBytes),
    onAssigned: options.onAssigned,
    onRevoked: options.onRevoked,
    onRewound: options.onRewound,
    onSkipped: options.onSkipped,
  };
}
