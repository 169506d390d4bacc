import { type Command, InvalidArgumentError, Option } from 'commander';
import { formatDuration, formatSize } from '../../config/quantities.js';
import type { Identifier, OptionValue, PartitionDetails, Topic } from '../../protocol/records.js';
import {
  choice,
  durationMs,
  expiryMicros,
  ignoredIdOption,
  listModeOption,
  meansUnlimited,
  name,
  repeated,
  sizeBytes,
  subcommand,
  wholeNumber,
} from '../arguments.js';
import { CONTENTS, TOPIC } from '../columns.js';
import { found } from '../failure.js';
import { asOptionValue, type Columns, counted, pick } from '../output.js';
import { action, changesTo, type Session } from '../session.js';

interface SettingOptions {
  readonly maxTopicSize?: string;
  readonly cleanup?: string;
  readonly compactionMinAge?: number;
  readonly tombstoneRetention?: number;
  readonly keyHeader?: string;
  readonly replicationFactor?: number;
  readonly set?: [string, OptionValue][];
}

interface Compacted {
  readonly partitions: number;
  readonly messagesBefore: number;
  readonly messagesAfter: number;
  readonly removedMessages: number;
  readonly bytesBefore: number;
  readonly bytesAfter: number;
  readonly durationMs: number;
}

const PARTITION: Columns<PartitionDetails> = {
  id: 'Partition',
  currentOffset: 'Newest offset',
  segmentCount: 'Segments',
  ...CONTENTS,
};

const SERVER_DEFAULT = 'server_default';

function keyAndValue(text: string): [string, OptionValue] {
  const [, key, value] = /^([^=]+)=(.+)$/s.exec(text) ?? [];
  if (key === undefined || value === undefined) throw new InvalidArgumentError('Write it as key=value.');
  return [name(key), { kind: 'string', value: name(value) }];
}

function timeMicros(text: string): number {
  return meansUnlimited(text) ? Infinity : Math.round(durationMs(text) * 1000);
}

function addSettings(command: Command): Command {
  return command
    .addArgument(choice('[compression]', 'how messages are stored', ['none', 'gzip']))
    .argument('[expiry...]', 'how long messages are kept, such as 7days, or "never"')
    .option('-m, --max-topic-size <size>', 'the size past which old segments go, or "unlimited"')
    .addOption(
      new Option(
        '--cleanup <policy>',
        'delete by age and size, keep the last message of each key, or both',
      ).choices(['delete', 'compact', 'compact,delete']),
    )
    .option('--compaction-min-age <duration>', 'no younger message is compacted, such as 1h', timeMicros)
    .option(
      '--tombstone-retention <duration>',
      'how long compaction keeps a tombstone, such as 1day',
      timeMicros,
    )
    .option('--key-header <name>', 'the header that holds the key of a message with none, or "none"', name)
    .option(
      '-r, --replication-factor <count>',
      'how many nodes keep a copy of each partition',
      wholeNumber(1, 255),
    )
    .option(
      '--set <key=value>',
      'a topic option, such as durability=persisted; may repeat',
      repeated(keyAndValue),
    );
}

/** Only what was given: the rest is left to the broker, or as it was. */
function settingsFrom(
  {
    maxTopicSize,
    cleanup,
    compactionMinAge,
    tombstoneRetention,
    keyHeader,
    replicationFactor,
    set,
  }: SettingOptions,
  compression: string | undefined,
  expiryWords: string[],
) {
  const settings = new Map<string, OptionValue>();
  if (compression) settings.set('compression_algorithm', { kind: 'string', value: compression });
  const expiry = expiryWords.join(' ');
  if (expiry && expiry !== SERVER_DEFAULT)
    settings.set('message_expiry', { kind: 'u64', value: expiryMicros(expiry) });
  if (maxTopicSize !== undefined && maxTopicSize !== SERVER_DEFAULT) {
    settings.set('max_topic_size', {
      kind: 'u64',
      value: meansUnlimited(maxTopicSize) ? Infinity : sizeBytes(maxTopicSize),
    });
  }
  for (const [key, value] of Object.entries({ cleanup, key_header: keyHeader })) {
    if (value !== undefined) settings.set(key, { kind: 'string', value });
  }
  for (const [key, value] of Object.entries({
    compaction_min_age: compactionMinAge,
    tombstone_retention: tombstoneRetention,
    replication_factor: replicationFactor,
  })) {
    if (value !== undefined) settings.set(key, { kind: 'u64', value });
  }
  return new Map([...settings, ...(set ?? [])]);
}

function withSettings<Row extends Topic>(topic: Row) {
  const all = [...topic.defaultedOptions, ...topic.options].map(([key, { value }]) => [key, value]);
  const settings: Record<string, unknown> = Object.fromEntries(all);
  const { key_hash: keyHash, durability, cleanup = 'delete' } = settings;
  return { ...topic, settings, keyHash, durability, cleanup };
}

const TOPIC_SUMMARY = { ...TOPIC, keyHash: 'Key hash', durability: 'Durability', cleanup: 'Cleanup' };
const listSettings = (settings: object) =>
  Object.entries(settings)
    .map(([key, value]) => `${key}=${asOptionValue(value)}`)
    .join(' ');

async function create(
  { call, options, output }: Session<SettingOptions>,
  stream: Identifier,
  topicName: string,
  partitionCount: number,
  compression: string | undefined,
  expiry: string[],
): Promise<void> {
  const topic = await call('createTopic', {
    stream,
    name: topicName,
    partitionCount,
    options: settingsFrom(options, compression, expiry),
    byOfficialSdk: false,
  });
  output.done(
    `Created topic ${topic.name} with id ${topic.id} in stream ${stream}.`,
    pick(withSettings(topic), TOPIC_SUMMARY),
  );
}

async function update(
  { call, options, output }: Session<SettingOptions>,
  stream: Identifier,
  topic: Identifier,
  givenName: string | undefined,
  compression: string | undefined,
  expiry: string[],
): Promise<void> {
  const newName =
    givenName ?? found(await call('getTopic', { stream, topic }), `topic ${topic} in stream ${stream}`).name;
  // Iggy's command line restates the compression in every update, though it is fixed at creation.
  const isRestated = compression && compression === (await call('getTopic', { stream, topic }))?.compression;
  const settings = settingsFrom(options, isRestated ? undefined : compression, expiry);
  const resetOptions = Object.entries({
    message_expiry: expiry.join(' '),
    max_topic_size: options.maxTopicSize,
  })
    .filter(([key, given]) => given === SERVER_DEFAULT && !settings.has(key))
    .map(([key]) => key);
  await call('updateTopic', { stream, topic, name: newName, ...changesTo(settings), resetOptions });
  output.done(`Updated topic ${newName}.`);
}

async function compact({ connect, output }: Session, stream: Identifier, topic: Identifier): Promise<void> {
  const connection = await connect();
  const result = await connection.manage<Compacted>('topics.compact', { stream, topic });
  const { messagesBefore, messagesAfter, bytesBefore, bytesAfter } = result;
  output.done(
    `Compacted topic ${topic} in ${formatDuration(Math.ceil(result.durationMs))}: removed ${result.removedMessages} of ${counted(messagesBefore, 'message')}. ` +
      `It holds ${messagesAfter} in ${formatSize(bytesAfter)}, and took ${formatSize(bytesBefore)} before.`,
    result,
  );
}

export function define(parent: Command): void {
  addSettings(
    subcommand(parent, 'create c', 'create a topic', 'stream')
      .argument('<name>', "the topic's name", name)
      .argument('[partitions]', 'how many partitions', wholeNumber(0), 1),
  )
    .addOption(ignoredIdOption('topic'))
    .addHelpText(
      'after',
      '\nExamples:\n  galgo topic create dev orders 4 none 7days --set durability=persisted\n  galgo topic create dev prices 4 --cleanup compact --set key_hash=murmur2',
    )
    .action(action(create));

  subcommand(parent, 'list l', "list a stream's topics", 'stream')
    .addOption(listModeOption())
    .action(
      action(async ({ call, output }, stream: Identifier) => {
        const topics = await call('getTopics', { stream });
        // The protocol answers for a missing stream as it does for an empty one.
        if (topics.length === 0) found(await call('getStream', { stream }), `stream ${stream}`);
        output.list(topics.map(withSettings), TOPIC_SUMMARY);
      }),
    );

  subcommand(parent, 'get g', 'show a topic and its partitions', 'stream', 'topic').action(
    action(async ({ call, output }, stream: Identifier, topic: Identifier) => {
      const details = withSettings(
        found(await call('getTopic', { stream, topic }), `topic ${topic} in stream ${stream}`),
      );
      output.details(details, { ...TOPIC_SUMMARY, settings: ['Options', listSettings] }, [
        'partitions',
        details.partitions,
        PARTITION,
      ]);
    }),
  );

  addSettings(
    subcommand(
      parent,
      'update u',
      "change a topic's name or settings; what is left out stays",
      'stream',
      'topic',
    ).argument('[name]', 'the new name, or the same', name),
  ).action(action(update));

  subcommand(parent, 'compact', 'compact a topic now, and wait until that is done', 'stream', 'topic').action(
    action(compact),
  );

  subcommand(parent, 'purge p', "delete a topic's messages", 'stream', 'topic').action(
    action(async ({ call, confirm, output }, stream: Identifier, topic: Identifier) => {
      await confirm(`Delete every message in topic ${topic} of stream ${stream}?`);
      await call('purgeTopic', { stream, topic });
      output.done(`Purged topic ${topic}.`);
    }),
  );

  subcommand(parent, 'delete d', 'delete a topic and its messages', 'stream', 'topic').action(
    action(async ({ call, confirm, output }, stream: Identifier, topic: Identifier) => {
      await confirm(`Delete topic ${topic} of stream ${stream} with its messages?`);
      await call('deleteTopic', { stream, topic });
      output.done(`Deleted topic ${topic}.`);
    }),
  );
}
