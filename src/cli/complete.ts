import type { Command } from 'commander';
import { createProgram, loadCommand } from './program.js';

/** What can follow `before`, the words after `galgo`, and starts with `partial`. */
export async function complete(before: readonly string[], partial: string): Promise<string[]> {
  const program = createProgram();
  let command = program;
  let argumentCount = 0;
  let awaitingValue: Command['options'][number] | undefined;
  for (const word of before) {
    const named = command.commands.find((child) => child.name() === word || child.aliases().includes(word));
    if (awaitingValue) awaitingValue = undefined;
    else if (word.startsWith('-')) {
      awaitingValue = command.options.find(
        ({ long, short, required }) => required && [long, short].includes(word),
      );
    } else if (named) {
      if (command === program) await loadCommand(named);
      command = named;
    } else argumentCount += 1;
  }
  const candidates = () => {
    if (awaitingValue) return awaitingValue.argChoices ?? [];
    if (partial.startsWith('-')) return [...command.options.flatMap(({ long }) => long ?? []), '--help'];
    return (
      command.registeredArguments[argumentCount]?.argChoices ?? command.commands.map((child) => child.name())
    );
  };
  return candidates().filter((candidate) => candidate.startsWith(partial));
}
