import type { Command } from 'commander';
import type { Identifier, Stream } from '../../protocol/records.js';
import { ignoredIdOption, listModeOption, name, subcommand } from '../arguments.js';
import { CONTENTS, TOPIC } from '../columns.js';
import { found } from '../failure.js';
import { type Columns, pick } from '../output.js';
import { action, changesTo } from '../session.js';

const STREAM: Columns<Stream> = { id: 'Id', name: 'Stream', topicCount: 'Topics', ...CONTENTS };

export function define(parent: Command): void {
  subcommand(parent, 'create c', 'create a stream')
    .argument('<name>', "the stream's name", name)
    .addOption(ignoredIdOption('stream'))
    .action(
      action(async ({ call, output }, streamName: string) => {
        const stream = await call('createStream', { name: streamName, options: new Map() });
        output.done(`Created stream ${stream.name} with id ${stream.id}.`, pick(stream, STREAM));
      }),
    );

  subcommand(parent, 'list l', 'list the streams')
    .addOption(listModeOption())
    .action(action(async ({ call, output }) => output.list(await call('getStreams', {}), STREAM)));

  subcommand(parent, 'get g', 'show a stream and its topics', 'stream').action(
    action(async ({ call, output }, stream: Identifier) => {
      const details = found(await call('getStream', { stream }), `stream ${stream}`);
      output.details(details, STREAM, ['topics', details.topics, TOPIC]);
    }),
  );

  subcommand(parent, 'update u', 'rename a stream', 'stream')
    .argument('<name>', 'the new name', name)
    .action(
      action(async ({ call, output }, stream: Identifier, newName: string) => {
        await call('updateStream', { stream, name: newName, ...changesTo() });
        output.done(`Renamed stream ${stream} to ${newName}.`);
      }),
    );

  subcommand(parent, 'purge p', "delete a stream's messages and keep its topics", 'stream').action(
    action(async ({ call, confirm, output }, stream: Identifier) => {
      await confirm(`Delete every message in stream ${stream}?`);
      await call('purgeStream', { stream });
      output.done(`Purged stream ${stream}.`);
    }),
  );

  subcommand(parent, 'delete d', 'delete a stream and all that is in it', 'stream').action(
    action(async ({ call, confirm, output }, stream: Identifier) => {
      await confirm(`Delete stream ${stream} with its topics and messages?`);
      await call('deleteStream', { stream });
      output.done(`Deleted stream ${stream}.`);
    }),
  );
}
