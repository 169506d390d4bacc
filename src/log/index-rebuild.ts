import { LogError } from './errors.js';

/** A search needs an index that is being rebuilt in the background. It can be made again once that is `done`. */
export class IndexRebuilding extends LogError {
  readonly done: Promise<void>;

  constructor(file: string, done: Promise<void>) {
    super('IO', `The index ${file} is being rebuilt.`, { file });
    this.done = done;
  }
}

/** Runs `search`, and again after each rebuild that it had to wait for. */
export async function whenIndexed<T>(search: () => T | Promise<T>): Promise<T> {
  for (;;) {
    try {
      return await search();
    } catch (error) {
      if (!(error instanceof IndexRebuilding)) throw error;
      await error.done;
    }
  }
}
