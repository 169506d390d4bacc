import type { Command } from 'commander';
import type { Identifier } from '../../protocol/records.js';
import { subcommand, wholeNumber } from '../arguments.js';
import { counted } from '../output.js';
import { action } from '../session.js';

export function define(parent: Command): void {
  subcommand(
    parent,
    'delete d',
    "delete a partition's oldest sealed segments",
    'stream',
    'topic',
    'partition',
  )
    .argument('<count>', 'the most to delete', wholeNumber(1))
    .action(
      action(
        async (
          { call, confirm, output },
          stream: Identifier,
          topic: Identifier,
          partitionId: number,
          count: number,
        ) => {
          const segments = `up to ${counted(count, 'sealed segment')} from partition ${partitionId} of topic ${topic}`;
          await confirm(`Delete ${segments}?`);
          await call('deleteSegments', { stream, topic, partitionId, count });
          output.done(`Deleted ${segments}.`);
        },
      ),
    );
}
