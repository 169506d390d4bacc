import type { Command } from 'commander';
import { wholeNumber } from '../arguments.js';
import { action, openConnection, type Session } from '../session.js';

async function ping({ options, output, target }: Session<{ readonly count: number }>): Promise<void> {
  const connection = await openConnection(target());
  const roundTripsMs: number[] = [];
  try {
    while (roundTripsMs.length < options.count) {
      const startMs = performance.now();
      await connection.ping();
      const elapsedMs = performance.now() - startMs;
      roundTripsMs.push(elapsedMs);
      if (!output.isJson) output.done(`${target().name} answered in ${elapsedMs.toFixed(3)} ms`);
    }
  } finally {
    await connection.close();
  }
  if (output.isJson) output.json({ address: target().name, roundTripsMs });
}

export function define(command: Command): void {
  command.option('-c, --count <count>', 'how many times', wholeNumber(1, 1_000_000), 1).action(action(ping));
}
