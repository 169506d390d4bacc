import { reportFailure } from './failure.js';
import { createProgram, runProgram } from './program.js';

export async function main(argv: readonly string[]): Promise<void> {
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    // A reader that has had enough, as in `galgo ... | head`, is not a failure.
    if (error.code !== 'EPIPE') reportFailure(error);
    process.exit();
  });
  await runProgram(createProgram(), argv.slice(2));
}
