import type { LimitFunction } from 'p-limit';
import type { ShardLimits } from '../setup.js';
import type { Responder } from './responder.js';
import type { Chore, ShardLoop } from './shard-loop.js';

interface MaintenanceParts {
  readonly limits: Pick<ShardLimits, 'syncIntervalMs' | 'retentionIntervalMs'>;
  readonly loop: Pick<ShardLoop, 'chore' | 'track'>;
  readonly diskTurns: LimitFunction;
  readonly responder: Pick<Responder, 'logDiskError'>;
}

export interface Maintained {
  readonly isClosed: boolean;
  /** Kept by `Maintenance`. */
  isAwaitingSync: boolean;
  sync(): Promise<void>;
  enforceRetention(): Promise<void>;
}

/** A shard's background sync and retention. Neither wakes the shard unless a partition needs it. */
export class Maintenance {
  readonly #parts: MaintenanceParts;
  readonly #retained = new Set<Maintained>();
  readonly #syncChore: Chore;
  readonly #retentionChore: Chore;
  #unsynced: Maintained[] = [];

  constructor(parts: MaintenanceParts) {
    const { loop, limits } = parts;
    this.#parts = parts;
    this.#syncChore = loop.chore(limits.syncIntervalMs, () => this.#startSyncs());
    this.#retentionChore = loop.chore(limits.retentionIntervalMs, () => loop.track(this.#enforceRetention()));
  }

  needsSync(partition: Maintained): void {
    partition.isAwaitingSync = true;
    this.#unsynced.push(partition);
    this.#syncChore.schedule();
  }

  setRetained(partition: Maintained, hasLimits: boolean): void {
    if (hasLimits) {
      this.#retained.add(partition);
      this.#retentionChore.schedule();
    } else {
      this.#retained.delete(partition);
    }
  }

  #startSyncs(): void {
    const { loop, diskTurns, responder } = this.#parts;
    for (const partition of this.#unsynced.splice(0)) {
      const sync = async () => {
        // Only now, so that a slow disk finds each partition in the queue once.
        partition.isAwaitingSync = false;
        if (!partition.isClosed) await partition.sync();
      };
      const failed = (error: unknown) => {
        responder.logDiskError(error);
        if (!partition.isClosed && !partition.isAwaitingSync) this.needsSync(partition);
      };
      loop.track(diskTurns(sync).catch(failed));
    }
  }

  async #enforceRetention(): Promise<void> {
    const failed = (error: unknown) => this.#parts.responder.logDiskError(error);
    const due = this.#retained.values();
    const work = async () => {
      for (const partition of due) await partition.enforceRetention().catch(failed);
    };
    await Promise.all([work(), work(), work(), work()]);
    if (this.#retained.size > 0) this.#retentionChore.schedule();
  }
}
