import type { Backlog } from './backlog.js';
import type { Progress } from './progress.js';

interface Wait {
  /** Where each partition ended when the broker was first asked. */
  ends: Map<Progress, number> | undefined;
  /** Set once all of that is fetched: how many chunks must have left the backlog. */
  chunkCount: number | undefined;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

/** Those who wait until a reader has handled all that was stored when they began to wait. */
export class CatchUp {
  readonly #backlog: Backlog;
  readonly #waits = new Set<Wait>();
  #reason: unknown;

  constructor(backlog: Backlog) {
    this.#backlog = backlog;
  }

  get needsEnds(): boolean {
    return this.#waits.size > 0 && [...this.#waits].some(({ ends }) => ends === undefined);
  }

  wait(): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.#reason !== undefined) throw this.#reason;
      this.#waits.add({ ends: undefined, chunkCount: undefined, resolve, reject });
    });
  }

  /** `ask` updates the partitions' ends. Its answer may be too old for a wait that begins meanwhile. */
  async learnEnds(ask: () => Promise<readonly Progress[]>): Promise<void> {
    const unanswered = [...this.#waits].filter(({ ends }) => ends === undefined);
    const reading = await ask();
    if (unanswered.length === 0) return;
    const ends = new Map(reading.map((progress) => [progress, progress.endOffset]));
    for (const wait of unanswered) wait.ends = ends;
  }

  /** After a fetch, or when the ends are new. */
  fetched(): void {
    for (const wait of this.#waits) {
      if (wait.ends === undefined || wait.chunkCount !== undefined) continue;
      const ends = [...wait.ends];
      if (ends.some(([{ state }]) => state !== 'reading')) wait.ends = undefined;
      else if (ends.every(([progress, endOffset]) => progress.hasFetchedUpTo(endOffset)))
        wait.chunkCount = this.#backlog.pushedCount;
    }
    this.handled();
  }

  handled(): void {
    for (const wait of this.#waits) {
      if (wait.chunkCount === undefined || this.#backlog.shiftedCount < wait.chunkCount) continue;
      this.#waits.delete(wait);
      wait.resolve();
    }
  }

  /** Some of what was fetched will not be delivered, so the ends must be found again. */
  restart(): void {
    for (const wait of this.#waits) {
      wait.ends = undefined;
      wait.chunkCount = undefined;
    }
  }

  end(reason: unknown): void {
    this.#reason ??= reason;
    for (const wait of this.#waits) wait.reject(this.#reason);
    this.#waits.clear();
  }
}
