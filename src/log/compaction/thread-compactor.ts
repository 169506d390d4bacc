import type { Piscina } from 'piscina';
import { messageOf } from '../../base/errors.js';
import { LogError, type LogErrorCode } from '../errors.js';
import type { Compactor } from './compactor.js';
import type { ResultOf, Task } from './tasks.js';

export interface ThreadCall {
  readonly task: Task;
  /** One cell, which is set and notified to give the task up. */
  readonly abort: Int32Array;
}

export type ThreadAnswer =
  { readonly result: ResultOf<Task> } | { readonly code: LogErrorCode; readonly message: string };

/** Runs tasks on a thread of low priority, which exists only from the first task until `release`. */
export class ThreadCompactor implements Compactor {
  readonly #keys: readonly Uint8Array[] | undefined;
  #pool: Piscina<ThreadCall, ThreadAnswer> | undefined;

  constructor(keys: readonly Uint8Array[] | undefined) {
    this.#keys = keys;
  }

  async run<Kind extends Task>(task: Kind, signal: AbortSignal): Promise<ResultOf<Kind>> {
    const abort = new Int32Array(new SharedArrayBuffer(4));
    const giveUp = () => {
      Atomics.store(abort, 0, 1);
      Atomics.notify(abort, 0);
    };
    if (signal.aborted) giveUp();
    signal.addEventListener('abort', giveUp);
    let answer: ThreadAnswer;
    try {
      this.#pool ??= await this.#start();
      answer = await this.#pool.run({ task, abort });
    } catch (error) {
      await this.release();
      throw new LogError('IO', `The compaction thread failed: ${messageOf(error)}`, {}, error);
    } finally {
      signal.removeEventListener('abort', giveUp);
    }
    if ('code' in answer) throw new LogError(answer.code, answer.message);
    return answer.result as ResultOf<Kind>;
  }

  async release(): Promise<void> {
    const pool = this.#pool;
    this.#pool = undefined;
    await pool?.destroy();
  }

  async #start(): Promise<Piscina<ThreadCall, ThreadAnswer>> {
    const { Piscina } = await import('piscina');
    const pool = new Piscina<ThreadCall, ThreadAnswer>({
      filename: new URL('./compaction-thread.js', import.meta.url).href,
      workerData: this.#keys,
      minThreads: 1,
      maxThreads: 1,
      recordTiming: false,
      resourceLimits: { maxYoungGenerationSizeMb: 6 },
    });
    // A thread that fails between tasks must not take the shard along. The next task meets the same fault, or none.
    return pool.on('error', () => {});
  }
}
