import { closeSync } from 'node:fs';
import { isatty } from 'node:tty';

/** As it exits, Node restores the modes of its terminal, and aborts if that has hung up. It skips what is closed. */
export function outliveTerminal(): void {
  const terminals = [0, 1, 2].filter(isatty);
  process.once('exit', () => {
    for (const descriptor of terminals) if (!isatty(descriptor)) closeSync(descriptor);
  });
}

/** Ctrl-C or SIGTERM ends the process at once, as ever, but `explain` is called first. */
export async function explainingInterrupt<Result>(
  explain: () => void,
  work: () => Promise<Result>,
): Promise<Result> {
  const release = () => process.off('SIGINT', end).off('SIGTERM', end);
  function end(signal: NodeJS.Signals): void {
    release();
    explain();
    process.kill(process.pid, signal);
  }
  process.on('SIGINT', end).on('SIGTERM', end);
  try {
    return await work();
  } finally {
    release();
  }
}

/** Runs `work` with a signal that Ctrl-C aborts. A second Ctrl-C ends the process. */
export async function untilInterrupted<Result>(
  work: (signal: AbortSignal) => Promise<Result>,
): Promise<Result> {
  const controller = new AbortController();
  const abort = () => controller.abort();
  process.once('SIGINT', abort).once('SIGTERM', abort);
  try {
    return await work(controller.signal);
  } finally {
    process.off('SIGINT', abort).off('SIGTERM', abort);
  }
}
