import type { Command } from 'commander';
import type { OptionScope } from '../../protocol/records.js';
import { choice } from '../arguments.js';
import { asOptionValue } from '../output.js';
import { action } from '../session.js';

export function define(command: Command): void {
  command.addArgument(choice('<scope>', 'whose options', ['topic', 'stream', 'user'])).action(
    action(async ({ call, output }, scope: OptionScope) => {
      const options = await call('describeOptions', { scope });
      output.list(
        options.map((option) => ({ ...option, defaultValue: option.defaultValue?.value })),
        {
          key: 'Option',
          defaultValue: ['Default', asOptionValue],
          updatable: 'Updatable',
          description: 'Meaning',
        },
      );
    }),
  );
}
