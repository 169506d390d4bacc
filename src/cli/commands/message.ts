import { type Command, InvalidArgumentError, Option } from 'commander';
import type { Identifier } from '../../protocol/records.js';
import { name, offset, subcommand, timestampMicros, wholeNumber } from '../arguments.js';
import { parseHeaders, parseTextHeader } from '../messages/headers.js';
import { KEY_ENCODINGS } from '../messages/keys.js';
import { poll, STARTS } from '../messages/poll.js';
import { deleteKeys, send } from '../messages/send.js';
import { tail } from '../messages/tail.js';
import { action } from '../session.js';

/** A tab is hard to type in a shell. */
function separator(text: string): string {
  if (/^[^\r\n]+$/.test(text)) return text === '\\t' ? '\t' : text;
  throw new InvalidArgumentError('Give text for one line, such as = or \\t.');
}

function addSendOptions(command: Command): Command {
  return command
    .addOption(
      new Option('--key-encoding <encoding>', 'how keys are written (default: utf8)').choices(KEY_ENCODINGS),
    )
    .option('-H, --headers <key:kind:value,...>', 'such as region:string:eu,tries:uint8:3', parseHeaders)
    .option('--header <name=text>', 'one header of text, which may hold commas; may repeat', parseTextHeader);
}

function addPrintOptions(command: Command): Command {
  return command
    .option('-s, --show-headers', 'show headers too')
    .option('--raw', 'print only payloads, one a line; into a pipe or a file, byte for byte')
    .option('-k, --keys', 'show or save keys too (default: on a compacted topic or a terminal)')
    .addOption(
      new Option('--key-separator <text>', 'as --raw, with each key and this before its payload')
        .argParser(separator)
        .implies({ raw: true }),
    );
}

const start = (flags: string, description: string) => {
  const option = new Option(flags, description);
  return option.conflicts(STARTS.filter((other) => other !== option.name()));
};

export function define(parent: Command): void {
  addSendOptions(
    subcommand(
      parent,
      'send s',
      'send messages in order, to one partition or by their keys',
      'stream',
      'topic',
    ),
  )
    .argument('[messages...]', 'the payloads (default: each line of standard input)')
    .option('-p, --partition-id <id>', 'the partition (default: the next in turn)', wholeNumber(0))
    .addOption(
      new Option('-m, --message-key <key>', 'the key of every message, which picks the partition').conflicts(
        'partitionId',
      ),
    )
    .addOption(
      new Option('--key-separator <text>', 'each message is its key, this, and its payload')
        .argParser(separator)
        .conflicts('messageKey'),
    )
    .option('--input-file <file>', 'text with a message a line, or a file from poll --output-file')
    .action(action(send));

  addSendOptions(
    subcommand(parent, 'delete d', 'delete keys, by sending a tombstone for each', 'stream', 'topic'),
  )
    .argument('[keys...]', 'the keys (default: each line of standard input)')
    .option('-p, --partition-id <id>', 'the partition (default: the one that each key picks)', wholeNumber(0))
    .option('--input-file <file>', 'text with a key a line')
    .action(action(deleteKeys));

  addPrintOptions(
    subcommand(parent, 'poll p', 'read messages from a partition', 'stream', 'topic', 'partition'),
  )
    .addOption(start('-o, --offset <offset>', 'start at this offset').argParser(offset))
    .addOption(
      start('--timestamp <time>', 'start at this time, such as 2026-01-31T09:00Z').argParser(timestampMicros),
    )
    .addOption(start('-f, --first', 'start at the oldest message'))
    .addOption(start('-l, --last', 'read the newest messages'))
    .addOption(start('-n, --next', "start after the consumer's stored offset"))
    .option('-m, --message-count <count>', 'the most to read', wholeNumber(1), 1)
    .option('-c, --consumer <consumer>', 'whose offset to use (default: the one with id 0)', name)
    .option('-a, --auto-commit', 'store the offset of the last message read')
    .option('--output-file <file>', "append the messages to this file, in Iggy's binary form")
    .action(action(poll));

  addPrintOptions(subcommand(parent, 'tail t', 'follow a topic until Ctrl-C', 'stream', 'topic'))
    .option('-p, --partition-id <id>', 'only this partition', wholeNumber(0))
    .option('-l, --last <count>', 'begin with this many old messages of each partition', wholeNumber(0), 10)
    .addOption(new Option('-f, --first', 'begin with the oldest message').conflicts('last'))
    .option('-m, --message-count <count>', 'stop after this many', wholeNumber(1))
    .action(action(tail));

  subcommand(parent, 'flush f', 'wait until a partition is on disk', 'stream', 'topic', 'partition')
    .option('-f, --fsync', 'accepted for Iggy: a flush always syncs')
    .action(
      action(async ({ connect, output }, stream: Identifier, topic: Identifier, partitionId: number) => {
        await (await connect()).flush({ stream, topic, partitionId });
        output.done(`Partition ${partitionId} of topic ${topic} is on disk.`);
      }),
    );
}
