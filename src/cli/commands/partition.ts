import type { Command } from 'commander';
import type { Identifier } from '../../protocol/records.js';
import { subcommand, wholeNumber } from '../arguments.js';
import { counted } from '../output.js';
import { action } from '../session.js';

export function define(parent: Command): void {
  subcommand(parent, 'create c', 'add partitions to a topic', 'stream', 'topic')
    .argument('<count>', 'how many to add', wholeNumber(1))
    .action(
      action(async ({ call, output }, stream: Identifier, topic: Identifier, count: number) => {
        await call('createPartitions', { stream, topic, count });
        output.done(`Added ${counted(count, 'partition')} to topic ${topic}.`);
      }),
    );

  subcommand(parent, 'delete d', "delete a topic's last partitions", 'stream', 'topic')
    .argument('<count>', 'how many to delete', wholeNumber(1))
    .action(
      action(async ({ call, confirm, output }, stream: Identifier, topic: Identifier, count: number) => {
        await confirm(`Delete the last ${counted(count, 'partition')} of topic ${topic}, messages included?`);
        await call('deletePartitions', { stream, topic, count });
        output.done(`Deleted ${counted(count, 'partition')} from topic ${topic}.`);
      }),
    );
}
