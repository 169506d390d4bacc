import { Serial } from '../../base/serial.js';
import { type Compactor, inlineCompactor } from '../../log/compaction/compactor.js';
import type { LogStore } from '../../log/log-store.js';
import type { ShardLimits, ShardSystem } from '../setup.js';
import type { TableBudget } from './repeats/table-budget.js';
import type { Chore, ShardLoop } from './shard-loop.js';

/** A larger table would only miss the processor's caches more often. */
const MAX_MEMORY_BYTES = 16 << 20;
const IDLE_MS = 30_000;

interface CompactionsParts {
  readonly limits: Pick<ShardLimits, 'retentionIntervalMs' | 'tableBytes' | 'keys'>;
  readonly loop: Pick<ShardLoop, 'chore' | 'track'>;
  readonly store: LogStore;
  readonly idBudget: TableBudget;
}

export interface Compacted {
  /** It does not reject for what a disk or the archive does. */
  compactIfDue(): Promise<void>;
}

/** Gives a shard's partitions their turns at compaction. It costs nothing until one of them is compacted. */
export class Compactions {
  readonly memoryBytes: number;
  readonly #parts: CompactionsParts;
  readonly #system: ShardSystem;
  readonly #watched = new Set<Compacted>();
  readonly #turns = new Serial();
  /** Its memory is taken from the windows of message ids, which can be read back. */
  readonly #claim = { evict() {} };
  #lookChore: Chore | undefined;
  #idleChore: Chore | undefined;
  #compactor: Promise<Compactor> | undefined;

  constructor(parts: CompactionsParts, system: ShardSystem) {
    this.#system = system;
    this.#parts = parts;
    this.memoryBytes = Math.min(MAX_MEMORY_BYTES, parts.limits.tableBytes / 4);
  }

  setWatched(partition: Compacted, isCompacted: boolean): void {
    if (!isCompacted) {
      this.#watched.delete(partition);
      return;
    }
    const { loop, limits } = this.#parts;
    this.#watched.add(partition);
    this.#lookChore ??= loop.chore(limits.retentionIntervalMs, () => loop.track(this.#look()));
    this.#lookChore.schedule();
  }

  /** One at a time, which bounds memory and spare disk space. It never starts before this returns. */
  inTurn<Result>(pass: (compactor: Compactor) => Promise<Result>): Promise<Result> {
    const { loop, idBudget, limits, store } = this.#parts;
    const { scheduler } = this.#system;
    return this.#turns.run(async () => {
      this.#compactor ??=
        this.#system.loadCompactor?.(limits.keys) ??
        Promise.resolve(inlineCompactor(store, (run) => scheduler.setImmediate(run)));
      const compactor = await this.#compactor;
      idBudget.use(this.#claim, this.memoryBytes);
      try {
        return await pass(compactor);
      } finally {
        this.#idleChore ??= loop.chore(IDLE_MS, () => this.#releaseIfIdle());
        this.#idleChore.schedule();
      }
    });
  }

  #releaseIfIdle(): void {
    if (!this.#turns.isIdle) return;
    this.#parts.idBudget.forget(this.#claim);
    this.#parts.loop.track(this.#turns.run(async () => (await this.#compactor)?.release()));
  }

  async #look(): Promise<void> {
    for (const partition of [...this.#watched]) await partition.compactIfDue();
    if (this.#watched.size > 0) this.#lookChore?.schedule();
  }
}
