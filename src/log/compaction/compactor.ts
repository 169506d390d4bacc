import { LogError } from '../errors.js';
import type { LogStore } from '../log-store.js';
import { type ResultOf, type Task, taskSteps } from './tasks.js';

/** Where one shard's compaction tasks run, one at a time. */
export interface Compactor {
  /** Every failure is a `LogError`. Once it settles, the task touches no file any more, also after an abort. */
  run<Kind extends Task>(task: Kind, signal: AbortSignal): Promise<ResultOf<Kind>>;
  /** Gives back what it holds between tasks. It can still be used. */
  release(): Promise<void>;
}

export function givenUp(): LogError {
  return new LogError('CLOSED', 'The compaction was given up.');
}

/** Runs tasks on the calling thread and its disk, a step for each turn of the event loop. */
export function inlineCompactor(store: LogStore, setImmediate: (run: () => void) => void): Compactor {
  return {
    async run<Kind extends Task>(task: Kind, signal: AbortSignal) {
      const steps = taskSteps(store, task);
      for (;;) {
        const step = signal.aborted ? steps.throw(givenUp()) : steps.next();
        if (step.done) return step.value as ResultOf<Kind>;
        await new Promise<void>((resolve) => setImmediate(resolve));
      }
    },
    async release() {},
  };
}
